//! What going through python-can costs.

use std::time::Duration;

use elmbflash_flasher::bus::Frame;
use elmbflash_images::Image;
use elmbflash_simulator::Sender;
use elmbflash_tests::firmware::sealed_section;
use elmbflash_tests::{Setup, elmbflash, python};

use crate::table::Row;

/// A stream update by the process through python-can's slcan interface, against one without it.
pub fn rows(setup: &Setup, image: &Image) -> Vec<Row> {
    let [direct, bridged] = ["slcan", "python-can:slcan"].map(|kind| update(kind, setup, image));
    vec![Row::ratio("stream through python-can", bridged, direct, "× slcan").at_most(1.1)]
}

/// From the host's first frame to the new application's boot-up.
fn update(kind: &str, setup: &Setup, image: &Image) -> Duration {
    let mut rig = setup.rig();
    rig.emergency();
    rig.reset_node();
    rig.boot_up();
    rig.bus.restart_log(true);

    let directory = tempfile::tempdir().expect("a temporary directory");
    std::fs::write(directory.path().join("new.hex"), image.to_hex()).expect("a writable directory");
    let mut command = elmbflash();
    command.env("ELMBFLASH_PYTHON", python().get_program()).current_dir(&directory);
    command.args(["flash", "new.hex", "--protocol", "stream", "--node", &rig.node.to_string()]);
    let output = rig.serve(|port| {
        command.arg(format!("--bus={kind}:{port}"));
        command
    });
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    rig.assert_holds(&sealed_section(setup.chip, image));

    let (log, boot_up) = (rig.bus.log(), Frame::new(rig.node.boot_up_id(), &[0]));
    let first = log.iter().find(|logged| logged.sender == Sender::Host).expect("a frame");
    log.iter().rfind(|logged| logged.frame == boot_up).expect("a boot-up").end - first.start
}
