//! The bodies of requests. A misspelt key is refused, lest its default be taken for what was meant.
//!
//! The types cannot refuse it themselves: daemons read them too, perhaps from a newer controller.

use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use crate::fleet::Error;

pub fn parse<T: Serialize + DeserializeOwned>(body: &[u8]) -> Result<T, Error> {
    let invalid = |error: serde_json::Error| Error::Invalid(error.to_string());
    let request = serde_json::from_slice(body).map_err(invalid)?;
    let given = serde_json::from_slice(body).map_err(invalid)?;
    match unknown_key(&given, &serde_json::to_value(&request).map_err(invalid)?) {
        Some(key) => Err(Error::Invalid(format!("unknown field {key:?}; see /v1/openapi.json"))),
        None => Ok(request),
    }
}

/// A key of `given` that is not in what was `understood` of it. Null asks for nothing.
fn unknown_key<'a>(given: &'a Value, understood: &Value) -> Option<&'a str> {
    match (given, understood) {
        (Value::Array(given), Value::Array(understood)) => {
            given.iter().zip(understood).find_map(|(one, other)| unknown_key(one, other))
        }
        (Value::Object(given), Value::Object(understood)) => {
            given.iter().find_map(|(key, value)| match understood.get(key) {
                Some(understood) => unknown_key(value, understood),
                None => (!value.is_null()).then_some(key.as_str()),
            })
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use segue_api::{Declaration, client::NewVm};

    use super::*;

    #[test]
    fn a_misspelt_network_is_not_taken_for_the_default_one() {
        let vm =
            |key| format!(r#"{{"name":"a","mac":"02:00:00:00:00:01","port":null,"{key}":"red"}}"#);
        assert_eq!(parse::<NewVm>(vm("network").as_bytes()).unwrap().vm.network.as_str(), "red");
        let declaration = format!(r#"{{"vms":[{}]}}"#, vm("netwrok"));
        let errors = [
            parse::<NewVm>(vm("netwrok").as_bytes()).err(),
            parse::<Declaration>(declaration.as_bytes()).err(),
        ];
        assert!(errors.iter().all(|it| it.as_ref().unwrap().to_string().contains("\"netwrok\"")));
    }
}
