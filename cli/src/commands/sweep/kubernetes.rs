//! A sweep as Kubernetes Jobs. Each Job is a sweep of one run, and so resumes that run in a new pod. It leaves its
//! results on a shard that belongs to the sweep.

mod code;
mod token;

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Value, json};

use super::grid::PlannedRun;
use crate::failure::Failure;
use code::Code;

const CLAIM: &str = include_str!("kubernetes/claim.yaml");
const JOB: &str = include_str!("kubernetes/job.yaml");
const KEEPER: &str = include_str!("kubernetes/keeper.yaml");
/// The lines that every pod has, and every container. They meet the "restricted" Pod Security Standard.
const POD: [&str; 3] = [
    "automountServiceAccountToken: false",
    "enableServiceLinks: false",
    "securityContext: {runAsNonRoot: true, runAsUser: 10001, runAsGroup: 10001, fsGroup: 10001, \
     seccompProfile: {type: RuntimeDefault}}",
];
const CONTAINER: [&str; 2] = [
    r#"env: [{name: HOME, value: /tmp}, {name: COVEY_TOKEN, valueFrom: {secretKeyRef: {name: "SWEEP-token", key: token}}}]"#,
    "securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}",
];
/// The longest name of a sweep. It leaves room for a run's checksum in a label's 63 letters.
const MAX_NAME: usize = 40;

/// The YAML of the sweep, which is named after the last part of `out`. Its token is kept in that folder.
pub fn manifests(runs: &[PlannedRun], out: &Path, image: &str, has_shared_claim: bool) -> Result<String, Failure> {
    let name = out.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let is_plain = name.chars().all(|letter| letter.is_ascii_lowercase() || letter.is_ascii_digit() || letter == '-');
    if !is_plain || !(1..=MAX_NAME).contains(&name.len()) || name.starts_with('-') || name.ends_with('-') {
        return Err(Failure::usage(format!(
            "--out names the Jobs, so it must end in up to {MAX_NAME} lower-case letters, digits and inner dashes"
        )));
    }
    if image.is_empty() || !image.chars().all(|letter| letter.is_ascii_alphanumeric() || "._-/:@".contains(letter)) {
        return Err(Failure::usage(format!("{image:?} is not the name of an image")));
    }
    let sweep = Sweep { name, image };
    let mut jobs = String::new();
    let mut config_maps = BTreeMap::new();
    if has_shared_claim {
        jobs.push_str(&sweep.claim(name, "ReadWriteMany", runs.len()));
    }
    for run in runs {
        // The name stays the same when the sweep is widened, so `kubectl apply` adds only the new runs.
        let job_name = format!("{name}-{}", checksum(&run.name));
        let claim = if has_shared_claim { name } else { &job_name };
        if !has_shared_claim {
            jobs.push_str(&sweep.claim(claim, "ReadWriteOnce", 1));
        }
        let code = Code::of(&run.settings.acting().env, name)?;
        jobs.push_str(&sweep.job(run, &job_name, claim, code.as_ref()));
        config_maps.extend(code.map(|code| (code.name.clone(), format!("---\n{}\n", code.config_map(name)))));
    }
    let token = token::read_or_make(out)?;
    let keeper = sweep.fill(&KEEPER.replace("CHECKSUM", &checksum(&token)), &[json!(token), json!(image)]);
    Ok([keeper, config_maps.into_values().collect(), jobs].concat().trim_end().to_owned())
}

fn checksum(text: &str) -> String {
    format!("{:08x}", crc32fast::hash(text.as_bytes()))
}

struct Sweep<'a> {
    name: &'a str,
    image: &'a str,
}

impl Sweep<'_> {
    /// Unlike other names, a Service's cannot begin with a digit.
    fn service(&self) -> String {
        let prefix = if self.name.starts_with(|letter: char| letter.is_ascii_digit()) { "sweep-" } else { "" };
        format!("{prefix}{}-results", self.name)
    }

    fn claim(&self, name: &str, mode: &str, gibibytes: usize) -> String {
        self.fill(&CLAIM.replace("CLAIM", name).replace("MODE", mode).replace("SIZE", &format!("{gibibytes}Gi")), &[])
    }

    fn job(&self, run: &PlannedRun, job_name: &str, claim: &str, code: Option<&Code>) -> String {
        let volume = match code {
            Some(code) => json!({ "name": "code", "configMap": { "name": code.name } }),
            None => json!({ "name": "code", "emptyDir": {} }),
        };
        let values =
            [json!(run.name), json!(self.image), json!(self.arguments(run, code)), resource_limits(run), volume];
        self.fill(&JOB.replace("JOB", job_name).replace("CLAIM", claim), &values)
    }

    /// Puts in the parts that the templates share, and one of `values` for each `VALUE`.
    fn fill(&self, template: &str, values: &[Value]) -> String {
        let template = template
            .replace("POD", &POD.join("\n      "))
            .replace("CONTAINER", &CONTAINER.join("\n          "))
            .replace("SERVICE", &self.service())
            .replace("SWEEP", self.name);
        // Users' text goes in last, and in one pass, so that none of it is taken for a placeholder.
        let mut values = values.iter();
        let mut text = String::new();
        for part in template.split("VALUE") {
            text.push_str(part);
            if let Some(value) = values.next() {
                text.push_str(&value.to_string());
            }
        }
        text
    }

    /// The arguments of a sweep of this run alone.
    fn arguments(&self, run: &PlannedRun, code: Option<&Code>) -> Vec<String> {
        let env = code.map_or(&run.settings.acting().env, |code| &code.env_in_pod);
        let mut words = vec![
            "sweep".to_owned(),
            "--out=/data".to_owned(),
            "--stop-status=143".to_owned(),
            format!("--leave-results={}:7071", self.service()),
            format!("--vary=algo={}", run.settings.table()["algo"]),
            format!("--vary=env={}", toml::Value::from(env.as_str())),
        ];
        for (key, value) in &run.varied {
            words.push(format!("--vary={key}={value}"));
        }
        for (key, value) in run.settings.given() {
            if run.varied.iter().all(|(varied_key, _)| *varied_key != key) {
                words.push(format!("--set={key}={value}"));
            }
        }
        // Kubernetes expands $(NAME) in arguments.
        words.iter().map(|word| word.replace('$', "$$")).collect()
    }
}

fn resource_limits(run: &PlannedRun) -> Value {
    let settings = run.settings.table();
    let cores = settings["threads"].as_integer().filter(|&threads| threads > 0).unwrap_or(2);
    let mut limits = json!({ "cpu": cores, "memory": "4Gi" });
    if settings["device"].as_str().is_some_and(|device| device.contains("cuda")) {
        limits["nvidia.com/gpu"] = json!(1);
    }
    limits
}
