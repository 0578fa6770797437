//! Keys and signatures, by OpenSSL.

use elmbflash_protocol::Chip;

use crate::desk::Desk;

const RELEASE: &str = "app.hex --chip at90can64 --device MiHV --version 1.2";

#[test]
fn openssl_accepts_our_keys() {
    let desk = Desk::new();
    desk.report("keygen -o private.pem --public public.pem");
    assert!(desk.run("openssl pkey -in private.pem -check -noout").contains("valid"));
    assert_eq!(
        desk.run("openssl pkey -in private.pem -pubout").as_bytes(),
        desk.read("public.pem")
    );
    let text = desk.run("openssl pkey -pubin -in public.pem -text -noout");
    assert!(text.contains("2048 bit") && text.contains("65537"), "{text}");
}

/// The offsets are those of docs/images.md, not the library's constants.
#[test]
fn openssl_verifies_our_signatures_and_makes_the_same() {
    let desk = Desk::new();
    let code = desk.application(1000);
    for (options, size) in [("2048", 256), ("-traditional 2048", 256), ("3072", 384)] {
        desk.openssl_key(options);
        desk.report(&format!("sign {RELEASE} --key private.pem -o signed.hex"));
        let section = desk.section("signed.hex", Chip::At90can64);
        let (manifest, rest) = section.strip_prefix(&code[..]).unwrap().split_at(108);
        desk.write("manifest", manifest);
        desk.write("ours.sig", &rest[..size]);
        desk.run("openssl dgst -sha256 -verify public.pem -signature ours.sig manifest");

        desk.run("openssl dgst -sha256 -binary -out hash app.bin");
        let text = |text: &str| format!("{text:\0<32}").into_bytes();
        let head = b"ELMF\x01\x1E\x96\x81\xE8\x03\0\0".to_vec();
        assert_eq!(manifest, [head, desk.read("hash"), text("MiHV"), text("1.2")].concat());
        let length = (code.len() + 108 + size + 10) as u32;
        assert!(section == desk.seal_by_srec_cat("signed.hex", length, Chip::At90can64));

        desk.report(&format!("sign {RELEASE} --detached -o request"));
        desk.run("openssl dgst -sha256 -sign private.pem -out theirs.sig request");
        desk.report(&format!("sign {RELEASE} --signature theirs.sig --key public.pem -o hsm.hex"));
        assert!(desk.read("hsm.hex") == desk.read("signed.hex"), "{options}");

        desk.run("openssl rsa -in private.pem -RSAPublicKey_out -out pkcs1.pem");
        for key in ["public.pem", "pkcs1.pem"] {
            let report = desk.report(&format!("inspect hsm.hex --key {key}"));
            assert_eq!(report["signature"]["valid"], true);
        }
    }
}

#[test]
fn every_encoding_of_openssl_gives_the_same_key() {
    let desk = Desk::new();
    desk.application(1000);
    desk.openssl_key("2048");
    desk.report(&format!("sign {RELEASE} --key private.pem -o signed.hex"));
    for maker in ["rsa -traditional -outform DER", "pkcs8 -topk8 -nocrypt -outform DER", "base64"] {
        desk.run(&format!("openssl {maker} -in private.pem -out other"));
        desk.report(&format!("sign {RELEASE} --key other -o again.hex"));
        assert!(desk.read("again.hex") == desk.read("signed.hex"), "{maker}");
        let onto_key = desk.attempt("elmbflash seal app.hex --chip at90can64 -o other");
        assert_eq!(onto_key.status.code(), Some(1), "{maker}");
    }
    for form in ["-pubout", "-RSAPublicKey_out"] {
        desk.run(&format!("openssl rsa -in private.pem {form} -outform DER -out public.der"));
        assert_eq!(desk.report("inspect signed.hex --key public.der")["signature"]["valid"], true);
    }
}

#[test]
fn other_schemes_of_openssl_are_refused() {
    let desk = Desk::new();
    desk.application(1000);
    desk.openssl_key("2048");
    desk.report(&format!("sign {RELEASE} --detached -o request"));
    for scheme in ["-sha1", "-sha512", "-sha256 -sigopt rsa_padding_mode:pss"] {
        desk.run(&format!("openssl dgst {scheme} -sign private.pem -out other.sig request"));
        let attach = format!("sign {RELEASE} --signature other.sig --key public.pem -o out.hex");
        assert!(desk.refusal(&attach).contains("PKCS#1 v1.5"), "{scheme}");
    }
    for (maker, words) in [
        ("genrsa -out other.pem 1024", "2048"),
        ("genrsa -3 -out other.pem 2048", "65537"),
        ("genpkey -algorithm ed25519 -out other.pem", "not an RSA key"),
        ("ecparam -name prime256v1 -genkey -out other.pem", "not an RSA key"),
        ("pkey -in private.pem -aes128 -passout pass:word -out other.pem", "passphrase"),
        (
            "rsa -in private.pem -traditional -aes128 -passout pass:word -out other.pem",
            "passphrase",
        ),
        (
            "pkcs8 -topk8 -in private.pem -passout pass:word -outform DER -out other.pem",
            "encrypted",
        ),
        ("pkey -in private.pem -pubout -out other.pem", "public key"),
    ] {
        desk.run(&format!("openssl {maker}"));
        let refusal = desk.refusal(&format!("sign {RELEASE} --key other.pem -o out.hex"));
        assert!(refusal.contains(words), "{maker}: {refusal}");
    }
}

#[test]
fn the_secure_bootloader_holds_the_modulus_that_openssl_prints() {
    let desk = Desk::new();
    desk.openssl_key("2048");
    let printed = desk.run("openssl rsa -pubin -in public.pem -modulus -noout");
    desk.report("bootloader --chip at90can64 --key public.pem -o boot.hex");
    desk.run("srec_cat boot.hex -intel -offset -0xE000 -o boot.bin -binary");
    let stored = &desk.read("boot.bin")[elmbflash_protocol::settings::KEY_MODULUS as usize..];
    let digits: String = stored[..256].iter().rev().map(|byte| format!("{byte:02X}")).collect();
    assert_eq!(printed.trim(), format!("Modulus={digits}"));
}
