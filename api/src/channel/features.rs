//! What features say on the control channel. The core carries it as JSON, and does not read it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_json::{Value, value::RawValue};

/// A feature's messages in one direction: an enum with `#[serde(tag = "type")]`.
pub trait Message: Serialize + DeserializeOwned {
    /// The values of its tag. No other feature has them.
    const TYPES: &[&str];
}

#[derive(Clone, Debug)]
pub struct FeatureMessage(pub(super) Box<RawValue>);

impl PartialEq for FeatureMessage {
    fn eq(&self, other: &Self) -> bool {
        self.0.get() == other.0.get()
    }
}

impl Eq for FeatureMessage {}

impl FeatureMessage {
    pub fn new(message: &impl Message) -> Self {
        Self(serde_json::value::to_raw_value(message).expect("messages have only text keys"))
    }

    /// The value of its tag.
    pub fn kind(&self) -> &str {
        #[derive(Deserialize)]
        struct Tagged<'a> {
            r#type: &'a str,
        }

        // Segue writes the tag first, which saves a pass over a long message.
        let json = self.0.get();
        match json.strip_prefix(r#"{"type":""#).and_then(|rest| rest.split_once('"')) {
            Some((kind, _)) => kind,
            None => serde_json::from_str(json).map_or("", |tagged: Tagged<'_>| tagged.r#type),
        }
    }

    /// `None` if it is another feature's.
    pub fn read<M: Message>(&self) -> Option<serde_json::Result<M>> {
        M::TYPES.contains(&self.kind()).then(|| serde_json::from_str(self.0.get()))
    }
}

/// The keys that features add to a node's first message.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FeatureFields(BTreeMap<String, Value>);

impl FeatureFields {
    pub fn set(&mut self, key: &str, value: impl Serialize) {
        self.0
            .insert(key.into(), serde_json::to_value(value).expect("messages have only text keys"));
    }

    /// The default if the key is absent, or not understood.
    pub fn get<T: DeserializeOwned + Default>(&self, key: &str) -> T {
        self.0.get(key).and_then(|value| T::deserialize(value).ok()).unwrap_or_default()
    }
}

/// Reads and writes an enum of the core's messages, whose variant `Feature` takes every other type.
macro_rules! open_enum {
    ($name:ident: $core:pat) => {
        impl<M: Message> From<M> for $name {
            fn from(message: M) -> Self {
                Self::Feature(FeatureMessage::new(&message))
            }
        }

        impl Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
                match self {
                    Self::Feature(message) => message.0.serialize(output),
                    core => Self::serialize(core, output),
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let message = FeatureMessage(Deserialize::deserialize(input)?);
                match message.kind() {
                    "" => Err(serde::de::Error::missing_field("type")),
                    $core => Self::deserialize(&*message.0).map_err(serde::de::Error::custom),
                    _ => Ok(Self::Feature(message)),
                }
            }
        }
    };
}
pub(super) use open_enum;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::channel::ToController;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type", rename_all = "kebab-case")]
    enum Weather {
        Rain { mm: u8 },
    }

    impl Message for Weather {
        const TYPES: &[&str] = &["rain"];
    }

    #[test]
    fn a_features_message_passes_unread_and_a_damaged_one_of_the_core_is_an_error() {
        let read = serde_json::from_str::<ToController>;
        let line = serde_json::to_string(&ToController::from(Weather::Rain { mm: 3 })).unwrap();
        assert_eq!(line, r#"{"type":"rain","mm":3}"#);
        for text in [&line, r#"{"mm": 3, "type": "rain"}"#] {
            let Ok(ToController::Feature(message)) = read(text) else { panic!("{text}") };
            assert_eq!(message.read::<Weather>().unwrap().unwrap(), Weather::Rain { mm: 3 });
        }
        let Ok(ToController::Feature(other)) = read(r#"{"type":"snow"}"#) else { panic!() };
        assert!(other.read::<Weather>().is_none());
        assert_eq!(read(r#"{"type":"resend"}"#).unwrap(), ToController::Resend);
        assert!(read(r#"{"type":"rate"}"#).is_err() && read("{}").is_err());
    }
}
