//! `elmbflash simulate --site`: every bus of a site file, each on a thread of its own.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::mpsc;
use std::{fs, thread};

use elmbflash_images::Image;
use elmbflash_protocol::Chip;
use elmbflash_rollout::sites::{SiteBus, SiteFile, SiteModule};
use elmbflash_simulator::SlcanServer;
use serde_json::json;

use super::modules::{Common, Rack, Wanted, chip_for, made_up_serial};
use super::{Simulate, say_how_to_cycle_power};
use crate::console::Console;
use crate::failure::{Failure, Kind};
use crate::files::{self, Access, Output};
use crate::report::{Report, count};
use crate::{escape, signals, values};

pub fn serve(
    options: &Simulate,
    path: &Path,
    image: Option<&Image>,
    common: &Common,
    console: &Console,
) -> Result<(), Failure> {
    let site = SiteFile::read(path)?;
    let listed =
        site.buses.iter().flat_map(|bus| bus.modules.iter().map(|it| (Some(&*bus.name), it.node)));
    options.check_selections(&listed.collect::<Vec<_>>())?;
    let output =
        options.output.as_deref().map(|output| Output::new(output, &[path])).transpose()?;
    let images =
        read_images(&site, image.is_none() && (options.up_to_date || common.emulate), console)?;
    let racks = site.buses.iter().enumerate().map(|(number, bus)| {
        let is_there = |it: &&SiteModule| {
            !options.absent.iter().any(|some| some.has(Some(&bus.name), it.node))
        };
        let modules = bus.modules.iter().filter(is_there).map(|module| {
            let own = site.image_of(module).and_then(|it| images.get(&it.path));
            let chip = options.chip.or(own.or(image).map(chip_for)).unwrap_or(Chip::At90can64);
            let is_named = module.device != SiteModule::UNKNOWN_DEVICE;
            let is_original = options.is_nikhef(Some(&bus.name), module.node);
            Ok(Wanted {
                node: module.node,
                chip,
                device: if is_named { &module.device } else { &options.device },
                serial: serial_of(module, bus)?.unwrap_or(made_up_serial(number, module.node)),
                image: image.or(own.filter(|_| options.up_to_date || common.emulate)),
                // No other bootloader runs on these chips.
                nikhef: is_original || matches!(chip, Chip::At90can32 | Chip::Atmega128),
            })
        });
        modules.collect::<Result<Vec<_>, Failure>>()
    });
    let racks = racks.collect::<Result<Vec<_>, _>>()?;

    let (servers, served) = open_ports(&site, options.bitrate)?;
    let (ready, is_ready) = mpsc::channel();
    thread::scope(|scope| {
        let buses = servers.into_iter().zip(&racks).zip(&served.buses);
        let threads = buses.map(|((mut server, modules), bus)| {
            let (ready, bitrate) = (ready.clone(), bus.bitrate.unwrap_or(options.bitrate));
            scope.spawn(move || {
                let served = Rack::new(bitrate, modules, common, console).map(Rack::into_served);
                let _ = ready.send(served.is_ok());
                drop(ready);
                let (mut bus, go_on) = served?;
                server.serve(&mut bus, go_on).map_err(super::cannot_serve).inspect_err(|_| stop())
            })
        });
        let threads: Vec<_> = threads.collect();
        drop(ready);
        let announced = match is_ready.iter().all(|is_ready| is_ready) {
            true => {
                announce(&site, &served, &racks, options.output.as_deref().zip(output), console)
            }
            false => Ok(None).inspect(|_| stop()),
        };
        let announced = announced.inspect_err(|_| stop());
        let ended: Vec<_> =
            threads.into_iter().map(|it| it.join().expect("no thread panics")).collect();
        if let Some(temporary) = announced? {
            // It is of no use once its ports are closed, and harmless if it stays.
            let _ = fs::remove_file(temporary);
        }
        ended.into_iter().collect()
    })
}

/// Ends the other buses too.
fn stop() {
    signals::interrupted().store(true, Ordering::Relaxed);
}

/// The site's images by path. Unless they are `needed`, they only tell each module's chip.
fn read_images(
    site: &SiteFile,
    needed: bool,
    console: &Console,
) -> Result<BTreeMap<PathBuf, Image>, Failure> {
    let modules = site.buses.iter().flat_map(|bus| &bus.modules);
    let paths: BTreeMap<_, _> =
        modules.filter_map(|it| site.image_of(it)).map(|it| (&it.path, it)).collect();
    let mut images = BTreeMap::new();
    for (path, named) in paths {
        match site.read_image(named) {
            Ok(image) => drop(images.insert(path.clone(), image)),
            Err(error) if needed => return Err(error.into()),
            Err(error) => console.warn(error),
        }
    }
    Ok(images)
}

fn serial_of(module: &SiteModule, bus: &SiteBus) -> Result<Option<[u8; 4]>, Failure> {
    let Some(text) = &module.serial else { return Ok(None) };
    let number =
        text.strip_suffix(['h', 'H']).and_then(|digits| u32::from_str_radix(digits, 16).ok());
    let candidates = [text.as_bytes().try_into().ok().map(u32::from_le_bytes), number];
    let serial = candidates.into_iter().flatten().find(|&it| module.has_serial(it) == Some(true));
    serial.map(|serial| Some(serial.to_le_bytes())).ok_or_else(|| {
        let message = format!(
            "{}, node {}: no module can have the serial number {text:?}",
            bus.name, module.node
        );
        Failure::new(Kind::Image, message, "write it as `elmbflash scan` shows it, such as M001")
    })
}

/// A server for each bus, and the site as it is served. A bus whose port is slcan on a TCP port of
/// this computer keeps that. No other port in the file is ever opened.
fn open_ports(site: &SiteFile, bitrate: u32) -> Result<(Vec<SlcanServer>, SiteFile), Failure> {
    let own_port = |bus: &SiteBus| {
        let place = bus.port.strip_prefix("slcan:").filter(|place| place.contains(':'))?;
        values::loopback_port(place).ok().filter(|&port| port != 0)
    };
    let open = |bus: &SiteBus, port| {
        SlcanServer::on_loopback(port, &[]).map_err(|error| {
            let message = format!("cannot serve {} at {}: {error}", bus.name, bus.port);
            Failure::new(
                Kind::Bus,
                message,
                "end the program that has this port, or give the bus another",
            )
        })
    };
    // The named ports come first, so that the system gives none of them to another bus.
    let named = site.buses.iter().map(|bus| own_port(bus).map(|port| open(bus, port)).transpose());
    let named = named.collect::<Result<Vec<_>, _>>()?;
    let (mut servers, mut served) = (Vec::new(), site.clone());
    for (bus, server) in served.buses.iter_mut().zip(named) {
        servers.push(match server {
            Some(server) => server,
            None => {
                open(bus, 0).inspect(|server| bus.port = format!("slcan:{}", server.address()))?
            }
        });
        bus.bitrate = bus.bitrate.or(Some(bitrate).filter(|&it| it != super::DEFAULT_BITRATE));
    }
    Ok((servers, served))
}

/// Prints the site file that reaches the served buses, and returns it if it is a temporary one.
fn announce(
    site: &SiteFile,
    served: &SiteFile,
    racks: &[Vec<Wanted>],
    output: Option<(&Path, Output)>,
    console: &Console,
) -> Result<Option<PathBuf>, Failure> {
    let (file, is_temporary) = match output {
        Some((path, output)) => {
            output.write(portable(served).as_bytes()).map(|()| (path.into(), false))?
        }
        None if served == site => (site.path.clone(), false),
        None => {
            let stem = format!("elmbflash-site-{}", std::process::id());
            let path = files::free_name(&std::env::temp_dir(), &stem, "toml");
            files::create_new(&path, portable(served).as_bytes(), Access::Owner)
                .map_err(|error| files::cannot_write(&path, &error))?;
            (path, true)
        }
    };
    let buses = served.buses.iter().zip(racks).map(|(bus, modules)| {
        let nodes: Vec<u8> = modules.iter().map(|module| module.node.get()).collect();
        let bitrate = bus.bitrate.unwrap_or(super::DEFAULT_BITRATE);
        json!({ "name": bus.name, "bus": bus.port, "bitrate": bitrate, "nodes": nodes })
    });
    let name = file.to_string_lossy();
    console.print(Report::new(
        escape::line(&name),
        json!({ "site": name, "buses": buses.collect::<Vec<_>>() }),
    ));
    for (bus, modules) in served.buses.iter().zip(racks) {
        let modules = count(modules.len(), "simulated module");
        console.say(format_args!("{}: {modules} at {}", escape::line(&bus.name), bus.port));
    }
    if served != site {
        console.say(format_args!(
            "{} does not lead to these modules: rehearse with {} alone.",
            escape::line(&site.path.to_string_lossy()),
            escape::line(&name)
        ));
    }
    console.say(format_args!(
        "Serving until Ctrl-C. In another terminal, try:\n  elmbflash audit {}",
        escape::line(&name)
    ));
    say_how_to_cycle_power(console);
    Ok(is_temporary.then_some(file))
}

/// The text of `site`, with image paths that hold in any folder.
fn portable(site: &SiteFile) -> String {
    let mut site = site.clone();
    let own =
        site.buses.iter_mut().flat_map(|bus| &mut bus.modules).filter_map(|it| it.image.as_mut());
    for image in site.images.values_mut().chain(own) {
        let path = std::path::absolute(&image.path).unwrap_or_else(|_| image.path.clone());
        image.written = path.to_string_lossy().into();
    }
    site.to_toml()
}
