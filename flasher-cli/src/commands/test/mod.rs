//! `elmbflash test`.

mod junit;

use std::io::{BufWriter, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::Duration;

use clap::Args;
use elmbflash_emulator::check::{self, Outcome, Symbols, Verdict};
use elmbflash_flasher::Accept;
use elmbflash_images::{Format, Image, parse_eeprom};
use elmbflash_protocol::Chip;

use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::files::{Input, Output};
use crate::options::image_file::{ImageFile, read_image, read_key};
use crate::progress::Progress;
use crate::report::Report;
use crate::{escape, signals, values};

#[derive(Args)]
pub struct Test {
    #[command(flatten)]
    image: ImageFile,

    /// The modules' chip [default: the one that IMAGE names]
    #[arg(long, value_parser = values::chip)]
    chip: Option<Chip>,

    /// The chip's clock
    #[arg(long, value_name = "FREQUENCY", default_value = "4MHz", value_parser = values::clock)]
    clock: u32,

    /// The bus's bit rate
    #[arg(long, value_name = "RATE", default_value = "125k", value_parser = values::bitrate)]
    bitrate: u32,

    /// The name that the application must give (object 1008h) [default: that of --from]
    #[arg(long, value_name = "NAME")]
    device: Option<String>,

    /// The release in service, which runs as a control: a fault that both report does not count
    #[arg(long, value_name = "OLD")]
    from: Option<PathBuf>,

    /// A module's EEPROM, as `read --eeprom` saved it [default: a made-up one]
    #[arg(long, value_name = "BACKUP")]
    eeprom: Option<PathBuf>,

    /// Install IMAGE through the secure bootloader, with this key
    #[arg(long, value_name = "PUBLIC.pem")]
    key: Option<PathBuf>,

    /// How long the application runs, in emulated time
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = values::duration)]
    run: Duration,

    /// Changes that are intended: name, eeprom, faults
    #[arg(long, value_name = "CHANGES")]
    accept: Vec<Accept>,

    /// The ELF file that IMAGE was made from, to name the function in which it fails
    #[arg(long, value_name = "ELF")]
    symbols: Option<PathBuf>,

    /// Write the checks to this file as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,

    /// Log the emulated bus to this file, as `candump -l` does
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,

    /// Add no CRC, as for `flash --no-crc`
    #[arg(long, display_order = 50)]
    no_crc: bool,
}

impl Test {
    pub fn run(self, console: &Console) -> Result<Report, Failure> {
        let image = self.image.read(console)?;
        let chip = self.chip.or(image.built_for()).or(image.sealed_for()).ok_or_else(|| {
            let message = format!("{} does not say which chip it is for", image.name());
            Failure::new(Kind::Usage, message, "add --chip at90can64 or --chip at90can128")
        })?;
        self.image.check_built_for(&image, chip, console)?;
        let symbols = self.read_symbols(&image)?;
        let image = if self.no_crc { image.without_crc() } else { image };
        let control = self.from.as_deref().map(|path| self.read_control(path)).transpose()?;
        let eeprom = self.eeprom.as_deref().map(read_eeprom).transpose()?;
        let key = self.key.as_deref().map(read_key).transpose()?;
        let (junit, trace) = self.outputs()?;

        let mut test = check::Test::new(chip, &image);
        (test.clock, test.bitrate, test.run) = (self.clock, self.bitrate, self.run);
        (test.control, test.eeprom, test.key) = (control.as_ref(), eeprom.as_deref(), key.as_ref());
        (test.device, test.symbols) = (self.device.as_deref(), Some(&symbols));
        test.accept = self.accept.iter().copied().collect();
        let mut trace = trace.map(|output| output.open().map(BufWriter::new)).transpose()?;
        console.mark_simulated();
        let result =
            run_with_progress(&test, trace.as_mut().map(|it| it as &mut dyn Write), console)?;

        result.warnings.iter().for_each(|warning| console.warn(warning));
        let report = self.present(&result, image.name(), chip);
        let written =
            junit.map(|output| output.write(junit::document(&result, image.name()).as_bytes()));
        match written {
            Some(Err(failure)) if report.failure.is_none() => {
                return Ok(report.failing(Some(failure)));
            }
            Some(Err(failure)) => console.warn(failure.message),
            _ => {}
        }
        Ok(report)
    }

    /// A backup may be a whole-chip dump. A control without a CRC stays so if the image does.
    fn read_control(&self, path: &Path) -> Result<Image, Failure> {
        let control = read_image(path)?.drop_bootloader();
        Ok(if self.no_crc && control.sealed_for().is_none() {
            control.without_crc()
        } else {
            control
        })
    }

    fn read_symbols(&self, image: &Image) -> Result<Symbols, Failure> {
        let Some(path) = &self.symbols else {
            // A pipe has been read already.
            return Ok(match image.format() == Format::Elf && self.image.path.is_file() {
                true => Symbols::from_elf(&Input::read(&self.image.path)?.content),
                false => Symbols::default(),
            });
        };
        let Input { name, content } = Input::read(path)?;
        let symbols = Symbols::from_elf(&content);
        if symbols.is_empty() || !image.bytes().starts_with(Image::parse(&name, &content)?.bytes())
        {
            let message = format!("{name} does not hold the symbols of {}", image.name());
            let help = "give the unstripped ELF file that the image was made from";
            return Err(Failure::new(Kind::Image, message, help).in_file(name));
        }
        Ok(symbols)
    }

    /// The JUnit file and the trace, neither of which may be an input or the other.
    fn outputs(&self) -> Result<(Option<Output>, Option<Output>), Failure> {
        let inputs = [&self.from, &self.eeprom, &self.key, &self.symbols];
        let output = |path: &Option<PathBuf>, other: &Option<PathBuf>| {
            let others = inputs.into_iter().chain([other]).flatten().chain([&self.image.path]);
            let others: Vec<&Path> = others.map(PathBuf::as_path).collect();
            path.as_deref().map(|path| Output::new(path, &others)).transpose()
        };
        Ok((output(&self.junit, &self.trace)?, output(&self.trace, &self.junit)?))
    }

    fn present(&self, result: &check::Report, name: &str, chip: Chip) -> Report {
        let mut lines = Vec::new();
        for check in &result.checks {
            lines.push(format!("{:<9}  {}", check.outcome, check.subject));
            let message = check.message.iter().filter(|_| check.outcome != Outcome::Skipped);
            lines.extend(message.map(|message| format!("{:<9}  {}", "", escape::line(message))));
        }
        let megahertz = f64::from(self.clock) / 1e6;
        lines.push(format!(
            "{}: {} on an emulated {chip} at {megahertz} MHz.",
            escape::line(name),
            result.verdict
        ));
        if let (Some(time), Some(stack)) = (result.startup_time, result.deepest_stack) {
            let words =
                [&result.name, &result.version].into_iter().flatten().map(|it| escape::line(it));
            let who = Some(words.collect::<Vec<_>>().join(" ")).filter(|who| !who.is_empty());
            lines.push(format!(
                "{} starts in {:.3} s, and its stack reached {stack} bytes.",
                who.as_deref().unwrap_or("It"),
                time.as_secs_f64()
            ));
        }

        let mut fields = serde_json::to_value(result).expect("a report has only plain fields");
        fields["chip"] = chip.name().into();
        fields["bitrate"] = self.bitrate.into();
        fields["run_s"] = self.run.as_secs_f64().into();
        let failure = match result.verdict {
            Verdict::Pass => None,
            Verdict::Fail => Some(Failure::new(
                Kind::Image,
                format!("{name} fails its test: {}", result.reason()),
                "mend it before it reaches a module; --trace FILE shows what it sent",
            )),
            Verdict::Undecided => Some(Failure::new(
                Kind::Undecided,
                format!("the test of {name} is undecided: {}", result.reason()),
                "check --chip, --clock and --bitrate; if they are right, try the image on one module \
                 that you can reach, with `flash --trial`",
            )),
        };
        Report::new(lines.join("\n"), fields).failing(failure)
    }
}

/// Shows a bar on a terminal, and elsewhere a line for each stage.
fn run_with_progress(
    test: &check::Test,
    trace: Option<&mut dyn Write>,
    console: &Console,
) -> Result<check::Report, Failure> {
    const STEPS: u64 = 1000;
    let (mut progress, mut said) = (Progress::new(console), Vec::new());
    let interrupted = signals::interrupted();
    let result = test.run(trace, &mut |check::Progress { stage, fraction, .. }| {
        progress.draw_bar(stage.to_string(), (fraction * STEPS as f32) as u64, STEPS);
        if console.bar.is_hidden() && !said.contains(&stage) {
            said.push(stage);
            console.say(format_args!("{stage} ({:.0}%)", fraction * 100.0));
        }
        if interrupted.load(Ordering::Relaxed) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    });
    progress.clear();
    result.map_err(|error| {
        let (kind, help) = match error {
            check::Error::Bootloader(error) | check::Error::Control(error) => return error.into(),
            check::Error::Cancelled(_) => (Kind::Interrupted, "run it again"),
            check::Error::Trace(_) => (Kind::Output, "name another file, on a disk that has room"),
            _ => (Kind::Image, "give the backup of a module with this chip"),
        };
        Failure::new(kind, error.to_string(), help)
    })
}

pub(super) fn read_eeprom(path: &Path) -> Result<Vec<u8>, Failure> {
    let Input { name, content } = Input::read(path)?;
    Ok(parse_eeprom(&name, &content)?)
}
