//! Wherever a key is put by mistake, nothing shows it.

use crate::user::{Ran, User, ran};

const SIGN: &str = "sign app.hex --chip at90can64 --device MiHV --version 1.0.0";

fn key(user: &User) -> String {
    String::from_utf8(user.take_released("test-key.pem")).unwrap()
}

#[track_caller]
fn assert_hidden(secret: &str, ran: &Ran) {
    let shown = ran.stdout.clone() + &ran.stderr;
    let runs = secret.split(|letter: char| !letter.is_ascii_alphanumeric());
    let mut pieces = runs.filter_map(|run| run.get(..10));
    assert!(!pieces.any(|piece| shown.contains(piece)), "{ran:#?}");
}

#[test]
fn a_key_in_any_place_and_form_is_not_shown() {
    let user = User::new();
    let pem = key(&user);
    let lines: Vec<_> = pem.lines().filter(|line| !line.starts_with('-')).collect();
    let whole = [
        pem.clone(),
        pem.replace('\n', "\\r\\n"),
        lines.concat(),
        lines[3..].join("\n"),
        pem.bytes().map(|byte| format!("{byte:02x}")).collect(),
        lines[0].into(),
        lines[9].into(),
    ];
    let unquoted = [pem.split_whitespace().collect(), lines.clone()];
    for words in whole.iter().map(|form| vec![form.as_str()]).chain(unquoted) {
        for (line, prefix) in [
            ("", ""),
            ("inspect", ""),
            ("inspect app.hex", ""),
            ("inspect app.hex --json", "--key="),
            ("inspect app.hex --json --chip", ""),
            ("info --json", "-b"),
            ("sign app.hex --chip at90can64 --version 1 -o out --json", "--device="),
            (&format!("{SIGN} -o out --json"), "--key="),
            (&format!("{SIGN} -o out --json --key"), ""),
            (&format!("{SIGN} -o out --json"), "--key-env="),
        ] {
            let mut command = user.command(line);
            let ran = ran(command.arg(format!("{prefix}{}", words[0])).args(&words[1..]));
            assert!(matches!(ran.code, Some(2 | 3)), "{line}: {ran:#?}");
            assert_hidden(&words.join(" "), &ran);
        }
    }
    for line in ["info", "info --help"] {
        assert_hidden(&pem, &ran(user.command(line).env("ELMBFLASH_BUS", &pem)));
    }
    ran(user.command(&format!("{SIGN} -o out")).arg(format!("--key={pem}"))).exits(3).says("stdin");
}

#[test]
fn long_names_are_not_taken_for_keys() {
    let user = User::new();
    let hash = "3082".to_owned() + &"9f86d081884c7d65".repeat(4)[4..];
    user.run(&format!("seal app.hex --chip at90can64 -o {hash}.hex")).exits(0).prints(&hash);
    for name in ["Builds/MiniHV/Release2024/FirmwareImageFinal.hex", &format!("out/{hash}/app.hex")]
    {
        user.run(&format!("inspect {name}")).exits(3).says(name);
    }
}

#[test]
fn the_variable_holds_a_key_in_any_form_or_its_file() {
    let user = User::new();
    user.take_released("app.hex");
    let (pem, signed) = (key(&user), user.take_released("signed.hex"));
    let sign = |value: &str, output: &str| {
        ran(user.command(&format!("{SIGN} -o {output}")).env("ELMBFLASH_SIGNING_KEY", value))
    };
    for value in [&pem.replace('\n', "\\r\\n"), "test-key.pem"] {
        assert!(sign(value, "-").exits(0).stdout.as_bytes() == signed);
    }
    sign("test-key.pem", "test-key.pem").exits(2);
    assert_hidden(&pem, &sign(&pem[..900], "out").exits(3));
}
