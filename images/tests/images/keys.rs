use base64ct::{Base64, Base64UrlUnpadded, Encoding};
use elmbflash_images::ErrorKind::Key;
use elmbflash_images::{PrivateKey, PublicKey};

use crate::support::{KEY, OTHER_KEY, refused, utf16};

/// The ways that editors, shells and CI systems keep `pem`. The `other` key must never be taken.
fn stored_forms(pem: &str, other: &str) -> Vec<Vec<u8>> {
    let body: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
    let der = Base64::decode_vec(&body).unwrap();
    let wrapped = Base64::encode_string(pem.as_bytes());
    let in_lines = wrapped.as_bytes().chunks(76).collect::<Vec<_>>().join(&b"\r\n"[..]);
    let wide = utf16(&format!("\u{FEFF}{pem}"), u16::to_le_bytes);
    let escaped = pem.replace('\n', "\\n");
    let texts = [
        pem.into(),
        format!("\u{FEFF}Bag Attributes\n{pem}\n").replace('\n', "\r\n"),
        pem.replace('\n', "\n    "),
        pem.replace('\n', "\n> "),
        pem.replace('\n', " "),
        pem.replace('\n', ""),
        pem.replace('\n', "\\r\\n"),
        pem.replace('\n', "\\\\r\\\\n"),
        pem.replace('\n', "\\n\\\n"),
        pem.replace('\n', "`r`n"),
        pem.replace('\n', "&#10;"),
        pem.replace('+', "%2B").replace('/', "%2F").replace('\n', "%0A").replace(' ', "+"),
        format!("KEY='{escaped}'"),
        format!("{{\"private_key\": \"{}\"}}", escaped.replace('/', "\\/").replace('+', "\\u002B")),
        format!("# {}\n{pem}", other.replace('\n', "\n# ")),
        format!("\"{wrapped}\"\n"),
        format!("KEY={wrapped}\n"),
        Base64::encode_string(wrapped.as_bytes()),
        Base64::encode_string(escaped.as_bytes()),
        Base64::encode_string(&wide),
        Base64UrlUnpadded::encode_string(&der),
        der.iter().map(|byte| format!("{byte:02x}")).collect(),
        body,
        escaped,
        wrapped,
    ];
    let with_line_end = [&der[..], b"\n"].concat();
    texts.map(String::into_bytes).into_iter().chain([wide, in_lines, der, with_line_end]).collect()
}

#[test]
fn keys_survive_editors_and_ci_variables() {
    let (pem, public) = (KEY.to_pem(), KEY.public_key());
    for (index, form) in stored_forms(&pem, &OTHER_KEY.to_pem()).iter().enumerate() {
        let key = PrivateKey::from_pem("key", form).unwrap_or_else(|it| panic!("{index}: {it}"));
        assert!(key.to_pem() == pem, "form {index}");
        refused(PublicKey::from_pem("key", form), Key, "this is a private key");
    }
    let forms = stored_forms(&public.to_pem(), &OTHER_KEY.public_key().to_pem());
    for (index, form) in forms.iter().enumerate() {
        assert!(PublicKey::from_pem("key", form) == Ok(public.clone()), "form {index}");
        refused(PrivateKey::from_pem("key", form), Key, "this is a public key");
    }
    let both = public.to_pem() + &pem;
    assert_eq!(PrivateKey::from_pem("key", both.as_bytes()).unwrap().public_key(), public);
    assert_eq!(public.bits(), 2048);
}

#[test]
fn no_error_quotes_a_damaged_key() {
    let pem = KEY.to_pem();
    for cut in [11..28, 22..28, 28..40, 100..101, 1000..pem.len()] {
        let damaged = [&pem[..cut.start], &pem[cut.end..]].concat();
        let error = PrivateKey::from_pem("key", damaged.as_bytes()).unwrap_err();
        let message = format!("{error:?}");
        let mut pieces =
            pem.lines().filter(|line| !line.starts_with('-')).filter_map(|line| line.get(..8));
        assert!(!pieces.any(|piece| message.contains(piece)), "{message}");
    }
}

#[test]
fn the_wrong_file_is_named_for_what_it_is() {
    let (private, public) = (KEY.to_pem(), KEY.public_key().to_pem());
    let read = |text: &str| PrivateKey::from_pem("key.pem", text.as_bytes());
    refused(read(&public), Key, "key.pem: this is a public key");
    refused(read(&private.replace("PRIVATE", "ENCRYPTED PRIVATE")), Key, "passphrase");
    refused(read(&private.replace("PRIVATE", "EC PRIVATE")), Key, "not an RSA key");
    refused(read(&private.replacen("MII", "AAA", 1)), Key, "damaged");
    refused(read(&private[..500]), Key, "not a PEM key");
    refused(PublicKey::from_pem("key.pub", private.as_bytes()), Key, "-pubout");
}

#[test]
fn debug_output_holds_no_secret() {
    assert_eq!(
        format!("{:?}", *KEY),
        format!("PrivateKey {{ id: {}, .. }}", KEY.public_key().id())
    );
}
