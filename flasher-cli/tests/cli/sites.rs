//! `inventory`, `audit`, `backup` and `restore FOLDER`.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use serde_json::{Value, json};

use crate::rack::{Rack, module};
use crate::user::{Ran, User};

/// For a command that takes its bus from a file.
fn run(rack: &mut Rack, user: &User, line: &str) -> Ran {
    rack.finish(user.command(line).spawn().unwrap())
}

fn column(document: &Value, key: &str) -> Value {
    document["modules"].as_array().unwrap().iter().map(|it| it[key].clone()).collect()
}

#[test]
fn an_inventory_passes_its_audit_until_the_site_changes() {
    let user = User::new();
    let mut rack = Rack::new([module(1), module(2).name("<b>&"), module(3)]);
    rack.run(&user, "inventory -o site.toml").exits(0).prints("now lists 3 modules");
    let edited =
        user.text("site.toml").replace(r#""S003""#, r#""S003", label = "<script>\u001B" "#);
    user.write("site.toml", format!("# Ours.\n{edited}"));
    run(&mut rack, &user, "audit site.toml").exits(0).prints("3 ok. The report is site.audit.html");

    rack.bus.device_mut(rack.modules[0]).flash_mut()[100] ^= 1;
    rack.bus.set_connected(rack.modules[2], false);
    let ran = run(&mut rack, &user, "audit site.toml --json").exits(6).says("1 corrupt, 1 missing");
    let document = ran.json();
    assert_eq!(column(&document, "status"), json!(["corrupt", "ok", "missing"]));
    let page = user.text(document["report"].as_str().unwrap());
    assert!(
        page.contains("&lt;script&gt;")
            && page.contains("&lt;b&gt;&amp;")
            && !page.contains("<script")
    );
    assert_eq!(user.files(), ["app.hex", "site.audit.html", "site.toml"]);
    assert!((0..3).all(|index| rack.was_never_stopped(index)));

    rack.bus.attach(module(4).running());
    run(&mut rack, &user, "inventory --update -o site.toml")
        .exits(0)
        .says("node 3: it does not answer");
    assert!(user.text("site.toml").contains("<script>") && user.text("site.toml").contains("S004"));
    assert!(user.text("site.1.toml").starts_with("# Ours."));
}

#[test]
fn a_report_that_cannot_be_written_hides_no_result() {
    let user = User::new();
    let site = "version = 1\n[[bus]]\nname = 'a'\nport = 'sim'\nmodules = [{ node = 31, device = 'MiHV' }]";
    user.write("site.toml", site);
    fs::create_dir(user.path("site.audit.html")).unwrap();
    let document = user.run("audit site.toml --json").exits(0).says("--report").json();
    assert_eq!((column(&document, "status"), &document["report"]), (json!(["ok"]), &Value::Null));
    user.run("audit site.toml --report site.toml").exits(2).prints("1 ok");
    assert_eq!(user.text("site.toml"), site);

    user.write("site.toml", site.replace("device", "kind"));
    let document = user.run("audit site.toml --json").exits(3).says("site.toml, line 5").json();
    assert_eq!(document["error"]["line"], 5);
}

#[test]
fn a_configuration_becomes_a_site_file_without_any_bus() {
    let user = User::new();
    user.write(
        "config.xml",
        r#"<configuration><Bus name="a" provider="sock" port="can7" settings="50k">
           <Node name="hv" id="9"/></Bus><Bus name="b" provider="an" port="0"/></configuration>"#,
    );
    user.run("inventory --from-opcua config.xml -o site.toml").exits(0).says("line 2: bus \"b\"");
    assert!(user.text("site.toml").contains(r#"{ node = 9, device = "?", label = "hv" }"#));
}

#[test]
fn a_backup_folder_brings_a_calibration_back_after_one_question() {
    let user = User::new();
    let mut rack = Rack::new([module(1), module(2)]);
    rack.run(&user, "backup -o saved").exits(2).says("2 modules?");
    assert!(rack.was_never_stopped(0) && !user.path("saved").exists());
    let document = rack.run(&user, "backup -o saved --yes --json").exits(0).json();
    assert_eq!(column(&document, "result"), json!(["saved", "saved"]));

    let good = rack.module(1).eeprom().to_vec();
    rack.bus.device_mut(rack.modules[1]).eeprom_mut()[0x200] ^= 1;
    let mut child = user.command("restore saved --json").stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"y\n").unwrap();
    let document = rack.finish(child).exits(0).says("0200h (calibration)").json();
    assert_eq!(column(&document, "result"), json!(["unchanged", "restored"]));
    assert!(rack.module(1).eeprom() == good);

    // The same records in another order are a valid backup, but not the one that was saved.
    let file = "saved/eeprom-bus1-node1.hex";
    let text = user.text(file);
    let mut lines = Vec::from_iter(text.lines());
    lines.swap(10, 11);
    user.write(file, lines.join("\n"));
    let starts = rack.module(0).starts().len();
    rack.run(&user, "restore saved --yes").exits(3).says("has changed");
    rack.run(&user, &format!("restore {file} --node 1"))
        .exits(3)
        .says("has changed")
        .says("--force");
    assert_eq!(rack.module(0).starts().len(), starts);
    rack.run(&user, &format!("restore {file} --node 1 --force")).exits(0);
}

#[cfg(unix)]
#[test]
fn a_backup_whose_first_hook_fails_stops_nothing_and_runs_the_second() {
    let user = User::new();
    let mut rack = Rack::new([module(1)]);
    let mut command = rack.command(&user, "backup -o saved --yes --before false");
    command.args(["--after", "cat > told.json"]);
    rack.finish(command.spawn().unwrap()).exits(5).says("--before");
    let told: Value = serde_json::from_slice(&user.read("told.json")).unwrap();
    assert_eq!((&told["command"], column(&told, "serial")), (&json!("backup"), json!(["S001"])));
    assert!(rack.was_never_stopped(0));
}

#[test]
fn a_spare_gets_the_settings_and_the_node_id_and_keeps_its_calibration() {
    let user = User::new();
    let dead = module(7).running().eeprom().to_vec();
    user.write("dead.bin", &dead);
    let mut rack = Rack::new([module(31), module(2).name("BATC")]);
    let mut wanted = rack.module(0).eeprom().to_vec();
    wanted[0x01..=0xA0].copy_from_slice(&dead[0x01..=0xA0]);
    wanted[0x107] = 7;
    rack.run(&user, "restore dead.bin --settings-only --node 2").exits(5).says("only a miniHV");
    assert!(rack.was_never_stopped(1));
    rack.run(&user, "restore dead.bin --settings-only --node 31").exits(0).prints("as node 7");
    assert!(rack.module(0).eeprom() == wanted);
}
