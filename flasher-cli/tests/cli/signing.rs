//! Keys, signing, and what a key refuses.

use elmbflash_protocol::manifest::{Manifest, SIGNATURE_SIZE};

use elmbflash_images::{Image, PrivateKey};

use crate::user::{Ran, User};

const SIGN: &str = "sign app.hex --chip at90can64 --device MiHV --version 1.2.3";

/// With `private.pem`, `private.pub.pem` and `signed.hex`.
pub fn signer() -> User {
    let user = User::new();
    user.run("keygen -o private.pem").exits(0).prints("private.pub.pem");
    user.run(&format!("{SIGN} --key private.pem -o signed.hex")).exits(0);
    user
}

#[test]
fn keygen_keeps_the_key_private_and_overwrites_nothing() {
    let user = signer();
    #[cfg(unix)]
    {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(
            user.path("private.pem").metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    let before = (user.files(), user.read("private.pem"), user.read("private.pub.pem"));
    user.run("keygen -o private.pem --public other.pem").exits(1).says("never overwritten");
    user.run("keygen -o other.pem --public private.pub.pem").exits(1);
    user.run("keygen -o other.pem --public other.pem").exits(2);
    user.run(&format!("{SIGN} --key private.pem -o private.pem")).exits(2);
    user.run("bootloader --chip at90can64 -o private.pem").exits(1).says("private key");
    assert_eq!((user.files(), user.read("private.pem"), user.read("private.pub.pem")), before);
}

#[test]
fn a_file_a_variable_and_a_detached_signature_give_the_same_image() {
    let user = signer();
    let pem = user.text("private.pem");
    for (option, variable) in [("", "ELMBFLASH_SIGNING_KEY"), ("--key-env SECRET", "SECRET")] {
        let line = format!("{SIGN} {option} -o {variable}.hex");
        user.run(&line).exits(2).says(variable);
        Ran::from(user.command(&line).env(variable, &pem).output().unwrap()).exits(0);
        assert_eq!(user.read(&format!("{variable}.hex")), user.read("signed.hex"));
    }

    user.run(&format!("{SIGN} --detached -o manifest")).exits(0);
    let signed = Image::read(user.path("signed.hex")).unwrap();
    let (manifest, rest) = signed.bytes()[700..].split_at(Manifest::SIZE);
    assert_eq!(user.read("manifest"), manifest);
    user.write("signature", &rest[..SIGNATURE_SIZE]);
    let attach = "--signature signature --key private.pub.pem -o attached.hex";
    user.run(&format!("{SIGN}4 {attach}")).exits(3);
    user.run(&format!("{SIGN} {attach}")).exits(0);
    assert_eq!(user.read("attached.hex"), user.read("signed.hex"));
}

#[test]
fn a_key_refuses_what_it_has_not_signed_before_the_bus_is_opened() {
    let user = signer();
    user.run("keygen -o stranger.pem").exits(0);
    let mut altered = Image::read(user.path("signed.hex")).unwrap().bytes()[..1074].to_vec();
    altered[100] ^= 1;
    user.write("altered.bin", altered);
    user.run("seal altered.bin --chip at90can64 -o altered.hex").exits(0);

    for (image, key) in [("app", "private"), ("altered", "private"), ("signed", "stranger")] {
        let arguments = format!("{image}.hex --key {key}.pub.pem");
        user.run(&format!("inspect {arguments}")).exits(3);
        user.run(&format!("flash {arguments} --bus slcan:./absent --node 1")).exits(3);
        user.run(&format!("recover {arguments} --bus slcan:./absent")).exits(3);
    }

    for line in ["inspect", "inspect --chip at90can64", "flash --bus sim --dry-run --force"] {
        user.run(&format!("{line} altered.hex")).exits(3).says("SHA-256");
    }

    let keys = "--key stranger.pub.pem --key private.pub.pem";
    user.run(&format!("flash signed.hex {keys} --bus sim")).exits(0);
    let signature = &user.run(&format!("inspect signed.hex {keys} --json")).json()["signature"];
    assert_eq!((&signature["valid"], &signature["version"]), (&true.into(), &"1.2.3".into()));
    user.run("inspect signed.hex").exits(0).prints("not checked");
}

#[test]
fn an_image_for_another_device_is_refused_and_the_bootloader_takes_the_key() {
    let user = signer();
    let line = SIGN.replace("MiHV", "BATC");
    user.run(&format!("{line} --key private.pem -o other.hex")).exits(0);
    user.run("flash other.hex --bus sim").exits(3).says("BATC").says("untouched");

    user.run("bootloader --chip at90can64 -o open.hex").exits(0);
    user.run("bootloader --chip at90can64 --key private.pub.pem -o secure.hex").exits(0);
    assert_ne!(user.read("open.hex"), user.read("secure.hex"));
}

#[test]
fn the_counter_is_signed_and_shown() {
    let user = User::new();
    user.take_released("test-key.pem");
    let sign = format!("{SIGN} --key test-key.pem -o out.hex --counter");
    assert_eq!(user.run(&format!("{sign} 200 --json")).exits(0).json()["counter"], 200);
    let signature = &user.run("inspect out.hex --json").json()["signature"];
    assert_eq!((&signature["counter"], &signature["version"]), (&200.into(), &"1.2.3".into()));
    user.run(&format!("{sign} 256")).exits(2);
    user.run(&format!("{} 1", sign.replace("1.2.3", &"1".repeat(31)))).exits(2).says("30 bytes");
}

#[test]
fn an_image_that_the_first_release_signed_with_a_padded_name_matches_its_module() {
    let user = User::new();
    user.take_released("signed-long.hex");
    user.run("flash signed-long.hex --bus sim").exits(0);
}

#[test]
fn every_key_of_a_file_counts() {
    let user = User::new();
    user.run("keygen -o other.pem").exits(0);
    let key = PrivateKey::from_pem("", &user.take_released("test-key.pem")).unwrap();
    let (ours, other) = (key.public_key().to_pem(), user.text("other.pub.pem"));
    let damaged = other.replacen("MII", "AAA", 1);
    user.write("both.pem", [&other[..], &damaged, &ours].concat());
    let sign = "sign app.hex --chip at90can64 --device MiHV --version 1";
    user.run(&format!("{sign} --key test-key.pem -o signed.hex")).exits(0);

    user.run("inspect signed.hex --key other.pub.pem").exits(3);
    user.run("inspect signed.hex --key both.pem").exits(0).says("key 2 is left out");
    user.run("flash signed.hex --bus sim --key both.pem --dry-run").exits(0);

    let signed = Image::read(user.path("signed.hex")).unwrap();
    user.write("signature", &signed.bytes()[700 + 108..][..256]);
    user.run(&format!("{sign} --key both.pem --signature signature -o attached.hex")).exits(0);
    assert!(user.read("attached.hex") == user.read("signed.hex"));

    let bootloader = "bootloader --chip at90can64 --key";
    user.run(&format!("{bootloader} both.pem -o a.hex")).exits(3).says("--first-key");
    user.run(&format!("{bootloader} both.pem --first-key -o a.hex")).exits(0);
    user.run(&format!("{bootloader} other.pub.pem -o b.hex")).exits(0);
    assert!(user.read("a.hex") == user.read("b.hex"));
}
