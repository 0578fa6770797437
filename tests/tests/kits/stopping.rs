//! The jump to the bootloader, and its refusal.

use elmbflash_flasher::{Flasher, ModuleState, Options};
use elmbflash_images::Image;
use elmbflash_protocol::sdo::AbortCode;
use elmbflash_protocol::{ByteAddress, NodeId, emergency, object};
use elmbflash_simulator::{Port, VirtualBus};
use elmbflash_tests::chip::{EmulatedChip, Fuses, Reset};
use elmbflash_tests::{Rig, Setup, firmware};

use crate::application::*;

const STOPS: [object::Object; 2] = [object::ENTER_BOOTLOADER, object::PROGRAM_CONTROL];

/// The bootloader is heard only if the kit has put the clock's prescaler back.
#[test]
fn each_way_to_stop_gets_one_reply_and_a_bootloader_that_waits() {
    for application in applications() {
        for (first_release, stop) in [false, true].into_iter().flat_map(|it| STOPS.map(|s| (it, s)))
        {
            let mut rig = running(&Setup { first_release, ..application.setup() });
            order(&mut rig, Order { writes_eeprom: true, ..Order::default() });
            rig.bus.restart_log(true);
            rig.write(stop, &[0]).unwrap();
            assert_eq!(rig.receive(rig.node.sdo_reply_id(), ms(40)), None);
            let announcement = emergency::in_control(application.chip, 0);
            assert!(rig.bus.log().iter().any(|logged| logged.frame.data() == announcement));
            assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Boot");
        }
    }
}

/// Zephyr's master sends its next request at once, and never repeats it.
#[test]
fn the_reply_to_stop_program_comes_from_a_bootloader_that_listens() {
    for application in applications() {
        let mut rig = application.running();
        rig.write(object::PROGRAM_CONTROL, &[0]).unwrap();
        assert!(rig.chip().is_in_bootloader());
        assert_eq!(rig.read(object::DEVICE_NAME).unwrap(), b"Boot");
    }
}

#[test]
fn the_jump_waits_for_a_reply_that_a_busy_bus_holds_back() {
    for application in applications() {
        let mut rig = application.running();
        rig.send(rig.node.sdo_request_id(), &[0x2F, 0x00, 0x5E, 0, 1, 0, 0, 0]);
        // These win arbitration over the reply, but not over the application's echoes of them.
        (0..20).for_each(|_| rig.send(0x200, &[0; 8]));
        assert_eq!(rig.sdo_reply(), [0x60, 0x00, 0x5E, 0, 0, 0, 0, 0]);
        assert_eq!(rig.emergency()[3], 0xFE);
    }
}

#[test]
fn a_reply_that_nobody_acknowledges_delays_the_jump_by_little() {
    for application in applications() {
        let mut rig = running(&application.setup().with_watchdog_fused_on());
        order(&mut rig, Order { loop_ms: 10, ..Order::default() });
        rig.send(rig.node.sdo_request_id(), &[0x2F, 0x00, 0x5E, 0, 1, 0, 0, 0]);
        rig.bus.run_for(ms(2));
        rig.bus.set_port(Port::Absent);
        rig.bus.run_for(ms(50));
        assert!(rig.chip().is_in_application());
        rig.bus.run_for(ms(100));
        assert!(rig.chip().is_in_bootloader());
        assert_eq!(rig.chip().watchdog_resets(), 0);
    }
}

#[test]
fn a_refusal_leaves_the_module_running_and_consent_lets_it_be_updated() {
    for application in applications().filter(|it| !is_large(it.chip)) {
        let mut rig = application.running();
        order(&mut rig, Order { refuses: true, ..Order::default() });
        for stop in STOPS {
            assert_eq!(rig.write(stop, &[0]), Err(AbortCode::WRONG_STATE));
        }
        let report = order(&mut rig, Order { refuses: true, ..Order::default() });
        assert_eq!(report.times_asked_to_stop, 2);

        let new = Image::from_flash(&[application.image.bytes(), b"more"].concat());
        let flash = |rig: &mut Rig| {
            let updates = Flasher::new(&mut rig.bus).flash(&[rig.node], &new, &Options::default());
            updates.and_then(|mut updates| updates.remove(0).result)
        };
        assert_eq!(flash(&mut rig).unwrap_err().state, Some(ModuleState::Untouched));
        assert_eq!(rig.chip().hand_overs().len(), 1);
        rig.assert_holds(&application.setup().application);

        order(&mut rig, Order::default());
        assert!(flash(&mut rig).unwrap().confirmed);
        rig.assert_holds(&firmware::sealed_section(application.chip, &new));
    }
}

#[test]
fn without_a_bootloader_it_refuses_and_leaves_the_outputs_alone() {
    for application in applications() {
        let fuses = Fuses { boot_reset: false, ..Fuses::default() };
        let mut bare = EmulatedChip::new(application.chip, 8_000_000, fuses, 1);
        bare.program_flash(ByteAddress(0), application.image.bytes());
        bare.reset(Reset::PowerOn);
        let mut rig = Rig::new(VirtualBus::new(125_000, 1), bare, NodeId::DEFAULT);
        rig.boot_up();
        for stop in STOPS {
            assert_eq!(rig.write(stop, &[0]), Err(AbortCode::HARDWARE));
        }
        assert_eq!(report(&mut rig).times_asked_to_stop, 0);
    }
}
