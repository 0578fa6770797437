//! `elmbflash restore FOLDER`.

use std::io::{self, IsTerminal};
use std::path::Path;

use elmbflash_rollout::sites::{EepromSummary, INDEX, RestoreStep, SiteBus, SiteFile, SiteRestore};
use elmbflash_rollout::{Error, Fate, JOURNAL};

use super::Restore;
use crate::commands::audit::buses::{SiteBuses, named_buses};
use crate::commands::backup::outcome::{self, Words};
use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::report::{Report, count};
use crate::values::Nodes;
use crate::{consent, escape};

const WORDS: Words = Words { command: "restore", verb: "restore", done: "restored" };
const DEFAULT_OUTPUT: &str = "eeprom-before-restore";

impl Restore {
    pub(super) fn restore_folder(&self, console: &Console) -> Result<Report, Failure> {
        if self.settings_only {
            let help =
                format!("name the old module's file in the folder; {INDEX} or report.md lists it");
            return Err(Failure::new(Kind::Usage, "--settings-only is for one module", help));
        }
        let replaced = self.output.as_deref().unwrap_or(Path::new(DEFAULT_OUTPUT));
        let mut restore =
            SiteRestore::open(&self.backup, replaced).map_err(|it| self.explain(it))?;
        self.choose_buses(&mut restore.buses, console)?;
        restore.force = self.force;
        restore.care.nodes = Nodes::merge(&self.nodes);
        restore.care.exclude = Nodes::merge(&self.exclude);
        restore.care.allow_live = self.allow_live;

        let own = [INDEX, JOURNAL].map(|name| self.backup.join(name));
        let files = Vec::from_iter(own.iter().chain(&self.site).map(|it| it.as_path()));
        let site = SiteBuses::new(&restore.buses, &self.buses.connection.options, console, &files)?;
        let mut refusal = None;
        let summary = restore.run(&site, |step, plan| {
            site.pause();
            refusal = self.ask(step, plan, console).err();
            refusal.is_none()
        });
        site.pause();
        let summary = summary.map_err(|error| self.explain(error))?;

        let mut fields = outcome::fields(&summary, &WORDS);
        fields["folder"] = self.backup.to_string_lossy().into();
        if refusal.is_some() {
            return Ok(Report::new("", fields).failing(refusal));
        }
        let mut text = outcome::modules(&summary, &WORDS) + &outcome::tally(&summary, &WORDS) + ".";
        if summary.rows.iter().any(|row| row.eeprom.is_some()) {
            text += &format!(" What they held is in {}", escape::line(&replaced.to_string_lossy()));
        }
        let failure = outcome::failure(&summary, &WORDS).or_else(|| {
            summary.rows.iter().all(|row| matches!(row.fate, Fate::LeftOut(_))).then(|| {
                let message = format!("{} has no backup of a chosen module", self.backup.display());
                Failure::untouched(Failure::new(Kind::Usage, message, "check --node and --exclude"))
            })
        });
        Ok(Report::new(text, fields).failing(failure))
    }

    /// The comparison stops each module as `read` does, and a script's one answer is kept for the
    /// writing. But a person is asked about both, and so is whoever would switch a supply off.
    fn ask(
        &self,
        step: RestoreStep,
        plan: &EepromSummary,
        console: &Console,
    ) -> Result<(), Failure> {
        let modules = count(plan.planned().count(), "module");
        let question = if step == RestoreStep::Compare {
            console
                .say(format_args!("Comparing {modules} with the backups stops each for a moment."));
            if !io::stdin().is_terminal() && !self.allow_live {
                return Ok(());
            }
            "Go on?".into()
        } else {
            console.say(outcome::modules(plan, &WORDS).trim_end());
            format!("Write the backups of {modules}?")
        };
        if self.yes { Ok(()) } else { consent::ask(console, &question, WORDS.command, None) }
    }

    /// Applies `--site` or `--bus` to the folder's `buses`.
    fn choose_buses(&self, buses: &mut Vec<SiteBus>, console: &Console) -> Result<(), Failure> {
        let named = named_buses(&self.buses.named, &self.buses.connection.options)?;
        if let Some(path) = &self.site {
            if !named.is_empty() {
                return Err(Failure::new(
                    Kind::Usage,
                    "--site and --bus both give ports",
                    "give one",
                ));
            }
            let file = SiteFile::read(path)?;
            buses.retain_mut(|bus| {
                let now = file.buses.iter().find(|it| it.name == bus.name || it.is_at(&bus.name));
                match now {
                    Some(now) => {
                        (bus.port, bus.bitrate) = (now.port.clone(), now.bitrate.or(bus.bitrate))
                    }
                    None => console
                        .warn(format_args!("{} is left out: the site file lacks it", bus.name)),
                }
                now.is_some()
            });
        } else if !named.is_empty() {
            rename_ports(buses, &named)?;
        }
        Ok(())
    }

    fn explain(&self, error: Error) -> Failure {
        let folder = self.backup.display();
        match error {
            Error::NoRecord(_) => Failure::new(
                Kind::Image,
                format!("{folder} has neither {INDEX} nor {JOURNAL}"),
                "name the folder of a `backup` or a `rollout`, or one EEPROM's file",
            ),
            Error::Damaged(ref file, _) if file.extension().is_some_and(|it| it == "hex") => {
                let help =
                    "put back a good copy of the file, or leave its module out with --exclude";
                Failure::untouched(Failure::new(Kind::Image, error.to_string(), help))
            }
            _ => error.into(),
        }
    }
}

/// Keeps the buses that are `named`. As for a rollback, if as many ports are new as are missing, they
/// are taken to be the same, in order. The serial numbers show if that is wrong.
fn rename_ports(buses: &mut Vec<SiteBus>, named: &[SiteBus]) -> Result<(), Failure> {
    let is_named = |bus: &SiteBus| named.iter().any(|it| it.is_at(&bus.port));
    let new =
        Vec::from_iter(named.iter().filter(|it| !buses.iter().any(|bus| bus.is_at(&it.port))));
    let missing = Vec::from_iter(buses.iter_mut().filter(|bus| !is_named(bus)));
    if !new.is_empty() && new.len() != missing.len() {
        return Err(Failure::new(
            Kind::Usage,
            format!("the folder has no bus at {}", new[0].port),
            "name as many new ports as have changed, in the folder's order, or use --site",
        ));
    }
    missing.into_iter().zip(new).for_each(|(bus, new)| bus.port.clone_from(&new.port));
    buses.retain(is_named);
    buses.iter_mut().for_each(|bus| bus.bitrate = named[0].bitrate.or(bus.bitrate));
    Ok(())
}
