//! Checks and backups of many modules at once.

use std::collections::BTreeMap;
use std::time::Duration;

use elmbflash_flasher::bus::Bus;
use elmbflash_flasher::{Cause, Event, Flasher, Memory, Module};
use elmbflash_protocol::NodeId;
use elmbflash_simulator::{Running, Sender};

use crate::rack::*;
use crate::trials::on_trial;

fn full_rack(count: u8) -> (Rack, Vec<NodeId>) {
    let image = firmware(46_000, 1);
    let rack = Rack::new((1..=count).map(|id| module(id).image(&image).unwrap()));
    (rack, (1..=count).map(node).collect())
}

fn scan(flasher: &mut Flasher) -> Vec<Module> {
    flasher.scan(&NodeId::all().collect::<Vec<_>>()).unwrap().modules
}

#[test]
fn absent_nodes_are_waited_for_together() {
    let mut empty = Rack::new([module(1)]);
    empty.flasher().verify(node(2), &firmware(300, 1)).unwrap_err();
    let (mut rack, _) = full_rack(19);
    let nodes: Vec<_> = (1..=27).map(node).collect();
    let results = rack.flasher().verify_all(&nodes, &firmware(46_000, 1));
    for (node, result) in results {
        let checked = result.map(|it| it.flash_checked).map_err(|error| error.cause);
        assert_eq!(checked, if node.get() <= 19 { Ok(true) } else { Err(Cause::NoAnswer) });
    }
    assert!(rack.bus.now() < empty.bus.now() * 2);
}

#[test]
fn all_modules_check_their_flash_at_once() {
    let (mut rack, nodes) = full_rack(32);
    let mut flasher = rack.flasher();
    assert_eq!(scan(&mut flasher).len(), 32);
    assert!(flasher.check_flash(&nodes).values().all(Result::is_ok));
    drop(flasher);
    let checks =
        rack.bus.log().iter().filter(|it| it.frame.data().get(1..4) == Some(&[0, 0x30, 1]));
    let are_requests: Vec<_> = checks.map(|logged| logged.sender == Sender::Host).collect();
    assert_eq!(are_requests, [[true; 32], [false; 32]].concat());
}

#[test]
fn a_backup_stops_only_a_few_modules_at_a_time() {
    let (mut rack, nodes) = full_rack(29);
    let mut copies = BTreeMap::new();
    let mut flasher = rack.flasher();
    scan(&mut flasher);
    let results = flasher.back_up(&nodes, false, |node, copy| {
        assert_eq!(copies.insert(node, copy.bytes.clone()), None);
        Ok(())
    });
    drop(flasher);
    assert!(results.values().all(Result::is_ok), "{results:?}");
    let mut stops = Vec::new();
    for (index, node) in nodes.iter().enumerate() {
        assert!(copies[node] == rack.module(index).eeprom());
        rack.assert_restarted_unchanged(index);
        let stop = rack.bus.log().iter().find(|it| it.frame.data_id() == Some(node.emergency_id()));
        stops.push(stop.unwrap().end..rack.module(index).starts()[0].time);
    }
    // A module's turn ends before its restart, so one more may be stopped for a moment.
    let stopped_at = |time| stops.iter().filter(|stop| stop.contains(time)).count();
    assert!(stops.iter().all(|stop| stopped_at(&stop.start) <= 4));
}

#[test]
fn a_backup_reads_equal_flashes_once_and_leaves_out_what_it_must_not_stop() {
    let images = [firmware(8000, 1), firmware(8000, 2)];
    let holding = |id: u8| module(id).image(&images[usize::from(id % 2)]).unwrap();
    let mut rack = Rack::new((1..=8).map(holding));
    rack.module_mut(6).flash_mut()[100] ^= 1;
    rack.module_mut(7).set_voltage(900);
    let mut flashes = BTreeMap::new();
    let mut flasher = rack.flasher();
    flasher.require_idle(true);
    let results = flasher.back_up(&(1..=9).map(node).collect::<Vec<_>>(), true, |node, copy| {
        flashes.extend((copy.memory == Memory::Flash).then(|| (node.get(), copy.bytes.clone())));
        if node.get() == 6 { Err(Cause::NotSaved("full".into())) } else { Ok(()) }
    });
    drop(flasher);
    let causes: Vec<_> = results.into_values().filter_map(|it| Some(it.err()?.cause)).collect();
    use Cause::*;
    assert!(matches!(causes[..], [NotSaved(_), Corrupt, Live(_), NoAnswer]), "{causes:?}");
    for id in 1..=5 {
        assert!(flashes[&id].starts_with(images[usize::from(id % 2)].bytes()));
    }
    assert!((0..8).all(|index| rack.module(index).running() == Running::Application));
    (6..8).for_each(|index| rack.assert_never_stopped(index));
    let replies = rack.bus.log().iter().filter(|it| it.sender != Sender::Host).count();
    assert!(replies < (6 * 2048 + 3 * 8000) / 7, "{replies} frames");
}

#[test]
fn the_time_to_go_counts_the_backups_through_foreign_bootloaders() {
    let mut rack = Rack::new([module(1), original(2), original(3)]);
    let (image, mut times) = (firmware(700, 1), Vec::new());
    let mut flasher = rack.flasher().on_event(|event| {
        if let Event::TimeLeft(left) = event {
            times.push(*left);
        }
    });
    let outcomes = flasher.flash(&[1, 2, 3].map(node), &image, &on_trial()).unwrap();
    drop(flasher);
    assert!(outcomes.iter().all(|outcome| outcome.result.is_ok()));
    let (took, foreseen) = (rack.bus.now(), times[5]);
    assert!(
        took > Duration::from_secs(200) && foreseen.abs_diff(took) < took / 5,
        "{foreseen:?} for {took:?}"
    );
    assert!(times.len() as u64 > took.as_secs() * 3 / 4 && times.last() == Some(&Duration::ZERO));
}
