//! A sweep as Kubernetes Jobs. Each Job is a sweep of one run, and so resumes that run in a new pod.

use std::path::Path;

use serde_json::json;

use super::grid::Planned;
use crate::failure::Failure;

const CLAIM: &str = include_str!("claim.yaml");
const JOB: &str = include_str!("job.yaml");
/// Leaves room for a run's checksum in a label's 63 letters.
const MAX_NAME: usize = 40;

/// The sweep is named after the last part of `out`.
pub fn manifests(runs: &[Planned], out: &Path, image: &str) -> Result<String, Failure> {
    let sweep = out.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let is_plain = sweep.chars().all(|letter| letter.is_ascii_lowercase() || letter.is_ascii_digit() || letter == '-');
    if !is_plain || !(1..=MAX_NAME).contains(&sweep.len()) || sweep.starts_with('-') || sweep.ends_with('-') {
        return Err(Failure::usage(format!(
            "--out names the Jobs, so it must end in up to {MAX_NAME} lower-case letters, digits and inner dashes"
        )));
    }
    if image.is_empty() || !image.chars().all(|letter| letter.is_ascii_alphanumeric() || "._-/:@".contains(letter)) {
        return Err(Failure::usage(format!("{image:?} is not the name of an image")));
    }
    let mut text = CLAIM.replace("SWEEP", sweep).replace("SIZE", &format!("{}Gi", runs.len()));
    for run in runs {
        // The name stays the same when the sweep is widened, so `kubectl apply` adds only the new runs.
        let job =
            JOB.replace("SWEEP", sweep).replace("CHECKSUM", &format!("{:08x}", crc32fast::hash(run.name.as_bytes())));
        // Users' text goes in last, and in one pass, so that none of it is taken for a placeholder.
        let parts: Vec<_> = job.split("VALUE").collect();
        let threads = run.settings.table()["threads"].as_integer();
        let mut limits = json!({ "cpu": threads.filter(|&threads| threads > 0).unwrap_or(2), "memory": "4Gi" });
        if run.settings.table()["device"].as_str().is_some_and(|device| device.contains("cuda")) {
            limits["nvidia.com/gpu"] = json!(1);
        }
        let values = [json!(run.name), json!(image), json!(arguments(run)), limits].map(|value| value.to_string());
        text.extend(
            parts.iter().zip(values.iter().map(String::as_str).chain([""])).flat_map(|(part, value)| [*part, value]),
        );
    }
    Ok(text.trim_end().to_owned())
}

fn arguments(run: &Planned) -> Vec<String> {
    let names = ["algo", "env"].map(|key| format!("--vary={key}={}", run.settings.table()[key]));
    let varied = run.varied.iter().map(|(key, value)| format!("--vary={key}={value}"));
    let changes =
        run.settings.changes().into_iter().filter(|(key, _)| run.varied.iter().all(|(other, _)| key != other));
    let fixed = changes.map(|(key, value)| format!("--set={key}={value}"));
    let words = ["sweep".to_owned(), "--out=/data".to_owned()].into_iter().chain(names).chain(varied).chain(fixed);
    // Kubernetes expands $(NAME) in arguments.
    words.map(|word| word.replace('$', "$$")).collect()
}
