//! Reading TOML configuration files, with errors that give file and line.

mod outline;

use std::{
    collections::BTreeMap,
    fmt,
    fs::File,
    io::Read,
    ops::Range,
    path::{Path, PathBuf},
};

use serde::de::DeserializeOwned;
pub use toml::Spanned;
use toml::de::DeTable;

const MAX_BYTES: u64 = 16 << 20;
const PART_BYTES: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

pub struct ConfigFile {
    path: PathBuf,
    text: String,
}

impl ConfigFile {
    /// Reads UTF-8, or UTF-16 with a byte-order mark, up to 16 MiB.
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let error = |cause: &dyn fmt::Display| ConfigError(format!("{}: {cause}", path.display()));
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|cause| error(&cause))?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(error(&"larger than 16 MiB; is this the right file?"));
        }
        let text = decode(&bytes).ok_or_else(|| error(&"not valid text; save it as UTF-8"))?;
        Ok(Self { path: path.to_owned(), text })
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        self.parse_at(0, &self.text)
    }

    /// The same, leaving out the `tables` at the top level that features read for themselves.
    pub fn parse_except<T: DeserializeOwned>(&self, tables: &[&str]) -> Result<T, ConfigError> {
        self.parse_keys(0, &self.text, |key| !tables.contains(&key)).map_err(|ConfigError(why)| {
            let is_at_top = why.split('`').nth(1).is_some_and(|key| self.has_any(&[key]));
            let others = tables.iter().filter(|_| is_at_top && why.contains("unknown field"));
            ConfigError(others.fold(why.clone(), |why, table| format!("{why}, `{table}`")))
        })
    }

    /// One table at the top level, if the file has it.
    pub fn table<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, ConfigError> {
        let found: BTreeMap<String, T> = self.parse_keys(0, &self.text, |key| key == name)?;
        Ok(found.into_values().next())
    }

    fn parse_at<T: DeserializeOwned>(&self, offset: usize, text: &str) -> Result<T, ConfigError> {
        self.parse_keys(offset, text, |_| true)
    }

    fn parse_keys<T: DeserializeOwned>(
        &self,
        offset: usize,
        text: &str,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Result<T, ConfigError> {
        let error = |start: usize, why: &str| self.error(offset + start..offset + start, why);
        if let Some((start, why)) = outline::excess(text) {
            return Err(error(start, &format!("this is too much: {why}")));
        }
        let parsed = DeTable::parse(text).and_then(|mut table| {
            let all = std::mem::take(table.get_mut());
            *table.get_mut() =
                all.into_iter().filter(|(key, _)| is_wanted(key.get_ref())).collect();
            T::deserialize(toml::Deserializer::from(table))
        });
        parsed.map_err(|it| error(it.span().unwrap_or_default().start, it.message()))
    }

    /// Parses a long file's tables under `key` a few at a time, and the rest together. `take` gets each
    /// part with the offset of its spans.
    pub fn parse_in_parts<T: DeserializeOwned>(
        &self,
        key: &str,
        mut take: impl FnMut(T, usize) -> Result<(), ConfigError>,
    ) -> Result<(), ConfigError> {
        let is_long = self.text.len() > PART_BYTES;
        let runs = if is_long { outline::runs(&self.text, key, PART_BYTES) } else { Vec::new() };
        let mut rest = String::with_capacity(self.text.len());
        for run in &runs {
            rest += &self.text[rest.len()..run.start];
            rest.extend(std::iter::repeat_n(' ', run.len()));
        }
        rest += &self.text[rest.len()..];
        take(self.parse_at(0, &rest)?, 0)?;
        drop(rest);
        runs.into_iter()
            .try_for_each(|run| take(self.parse_at(run.start, &self.text[run.clone()])?, run.start))
    }

    /// It has nothing but comments.
    pub fn is_empty(&self) -> bool {
        outline::statements(&self.text).next().is_none()
    }

    /// Whether it has one of these keys or tables at its top level.
    pub fn has_any(&self, keys: &[&str]) -> bool {
        let mut is_in_table = false;
        outline::statements(&self.text).any(|it| {
            is_in_table |= it.is_header;
            (it.is_header || !is_in_table) && keys.contains(&it.first_key)
        })
    }

    /// Where a path that the file names is: a relative one starts at the file's directory.
    pub fn beside(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// An error about the value at `span`.
    pub fn error(&self, span: Range<usize>, message: impl fmt::Display) -> ConfigError {
        let line = 1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        let message = crate::one_line(&message.to_string());
        ConfigError(format!("{}:{line}: {message}", self.path.display()))
    }

    /// The value of the number `key`, which must lie within `low..=high`.
    pub fn within<T: Copy + PartialOrd + fmt::Display>(
        &self,
        key: &str,
        value: &Spanned<T>,
        low: T,
        high: T,
    ) -> Result<T, ConfigError> {
        let number = *value.get_ref();
        if (low..=high).contains(&number) {
            return Ok(number);
        }
        Err(self.error(value.span(), format!("{key} is {number}; it must be from {low} to {high}")))
    }

    /// The same for a key that may be absent.
    pub fn if_within<T: Copy + PartialOrd + fmt::Display>(
        &self,
        key: &str,
        value: &Option<Spanned<T>>,
        low: T,
        high: T,
    ) -> Result<Option<T>, ConfigError> {
        value.as_ref().map(|value| self.within(key, value, low, high)).transpose()
    }

    /// Refuses a list that has fewer entries than `least`, or more than `most`.
    pub fn counted<T>(
        &self,
        key: &str,
        list: &Spanned<Vec<T>>,
        [least, most]: [usize; 2],
    ) -> Result<(), ConfigError> {
        match list.get_ref().len() {
            count if (least..=most).contains(&count) => Ok(()),
            count => Err(self.error(
                list.span(),
                format!("{key} has {count} entries; it takes {least} to {most}"),
            )),
        }
    }
}

/// The default for a spanned key.
pub fn unspanned<T>(value: T) -> Spanned<T> {
    Spanned::new(0..0, value)
}

fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = rest.as_chunks() else { return None };
        char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().ok()
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        size: u32,
    }

    fn load(bytes: &[u8]) -> Result<Sample, ConfigError> {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("host.toml");
        std::fs::write(&path, bytes).unwrap();
        ConfigFile::read(&path)?.parse()
    }

    #[test]
    fn files_from_other_editors_are_read() {
        let text = "\u{feff}# é\r\nsize = 3\r\n";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.as_bytes(), &little, &big] {
            assert_eq!(load(bytes).unwrap().size, 3);
        }
    }

    #[test]
    fn a_misspelt_key_is_reported_with_file_and_line() {
        let error = load(b"size = 3\n\nsiez = 4\n").unwrap_err().to_string();
        assert!(error.ends_with("host.toml:3: unknown field `siez`, expected `size`"), "{error}");
    }
}
