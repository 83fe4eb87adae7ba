//! A user's environment file, and any `requirements.txt` beside it, as a ConfigMap that pods mount at `/env`.

use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Map, Value, json};

use crate::env_name;
use crate::failure::Failure;

const REQUIREMENTS_FILE: &str = "requirements.txt";
/// `kubectl apply` repeats an object in an annotation of at most 256 KiB, and base64 takes a third more than its bytes.
const MAX_BYTES: usize = 180_000;

pub struct Code {
    /// The ConfigMap's name. It depends on the files, so that no run's environment changes under it.
    pub name: String,
    pub env_in_pod: String,
    files: Map<String, Value>,
}

impl Code {
    /// It is `None` unless `env` names a file on this machine. Any other file is taken to be in the image.
    pub fn of(env: &str, sweep: &str) -> Result<Option<Self>, Failure> {
        let Some((path, suffix)) = env_name::split_file(env).filter(|(path, _)| path.is_file()) else {
            return Ok(None);
        };
        let file_name = path.file_name().unwrap_or_default().to_string_lossy();
        if !file_name.chars().all(|letter| letter.is_ascii_alphanumeric() || "-_.".contains(letter)) {
            return Err(Failure::usage(format!(
                "Kubernetes cannot hold a file named {file_name:?}; use ASCII letters, digits, dashes and underscores"
            )));
        }
        let requirements = path.with_file_name(REQUIREMENTS_FILE);
        let mut contents = vec![(&*file_name, read(path)?)];
        if requirements.is_file() {
            contents.push((REQUIREMENTS_FILE, read(&requirements)?));
        }
        if contents.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() > MAX_BYTES {
            return Err(Failure::usage(format!(
                "{path:?} and its requirements have over {MAX_BYTES} bytes; put it in an image"
            )));
        }
        let files: Map<_, _> =
            contents.into_iter().map(|(name, bytes)| (name.to_owned(), BASE64_STANDARD.encode(bytes).into())).collect();
        let name = format!("{sweep}-code-{}", super::checksum(&json!(files).to_string()));
        Ok(Some(Self { name, env_in_pod: format!("/env/{file_name}{suffix}"), files }))
    }

    pub fn config_map(&self, sweep: &str) -> Value {
        let labels = json!({ "app.kubernetes.io/name": "covey", "app.kubernetes.io/instance": sweep });
        json!({
            "apiVersion": "v1",
            "kind": "ConfigMap",
            "metadata": { "name": self.name, "labels": labels },
            "binaryData": self.files,
        })
    }
}

fn read(path: &Path) -> Result<Vec<u8>, Failure> {
    std::fs::read(path).map_err(|error| Failure::usage(format!("cannot read {path:?}: {error}")))
}
