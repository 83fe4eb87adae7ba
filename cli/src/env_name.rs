//! Environments that are named by a file, which must be found again from another folder.

use std::path::Path;

/// Makes the path in `FILE.py` or `FILE.py:NAME` absolute. Any other name stays as it is.
pub fn absolute(env: &str) -> String {
    let is_in_file = split_file(env).is_some() || env.contains(".pkl:");
    let path = std::path::absolute(env).ok().filter(|_| is_in_file);
    path.map_or_else(|| env.to_owned(), |path| path.to_string_lossy().into_owned())
}

/// The file of `FILE.py` or `FILE.py:NAME`, and what follows it.
pub fn split_file(env: &str) -> Option<(&Path, &str)> {
    let end = env.rfind(".py:").map(|start| start + ".py".len()).or(env.ends_with(".py").then_some(env.len()))?;
    Some((Path::new(&env[..end]), &env[end..]))
}

/// `covey.train` saves an environment in its run's folder. If that folder has moved, this points `env` at its new place.
pub fn follow_folder(settings: &mut toml::Table, folder: &Path) {
    let Some((file, name)) = settings.get("env").and_then(|env| env.as_str()?.rsplit_once(".pkl:")) else { return };
    let stem = file.rsplit(['/', '\\']).next().unwrap_or(file);
    let beside = folder.join(format!("{stem}.pkl"));
    if beside.is_file() {
        let env = absolute(&format!("{}:{name}", beside.display()));
        settings.insert("env".into(), env.into());
    }
}
