//! The Debian mirror that the user has chosen.

use crate::error::{Error, Result};
use crate::host;
use std::ffi::OsStr;

/// `FLASHRIG_MIRROR`. Without it, a recipe asks mmdebstrap for its default.
pub(crate) fn chosen() -> Result<Option<String>> {
    host::setting("FLASHRIG_MIRROR").as_deref().map(parse).transpose()
}

/// Drops a final slash, so that both spellings share their cache entries.
fn parse(setting: &OsStr) -> Result<String> {
    let is_url = |url: &&str| {
        (url.contains("://") || url.starts_with("file:/")) && !url.contains(char::is_whitespace)
    };
    let url = setting.to_str().map(|url| url.trim_end_matches('/')).filter(is_url);
    url.map(String::from).ok_or_else(|| {
        Error::InvalidConfig(format!(
            "FLASHRIG_MIRROR is {setting:?}, which is no URL; set it to one such as \
             http://HOST/debian, or unset it"
        ))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_url_is_a_mirror() {
        assert_eq!(parse("http://127.0.0.1/debian/".as_ref()).unwrap(), "http://127.0.0.1/debian");
        assert_eq!(parse("file:/srv/debian".as_ref()).unwrap(), "file:/srv/debian");
        for setting in ["localhost/debian", "http://", "deb http://127.0.0.1/debian trixie main"] {
            assert!(parse(setting.as_ref()).unwrap_err().is_wrong_input(), "{setting}");
        }
    }
}
