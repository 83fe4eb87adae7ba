//! Which Python runs Gymnasium.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;

const ON_PATH: &str = "python3";
const FIND_GYMNASIUM: &str = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('gymnasium'))";

/// The one that `COVEY_PYTHON` names, or else the one whose pip installed this binary, or else the one on the `PATH`.
pub fn interpreter() -> PathBuf {
    static UNNAMED: LazyLock<PathBuf> = LazyLock::new(|| {
        let Some(own) = std::env::current_exe().ok().and_then(|binary| installed_with(&binary)) else {
            return ON_PATH.into();
        };
        // A tool such as pipx installs the command apart from the user's packages.
        if !has_gymnasium(&own) && has_gymnasium(ON_PATH.as_ref()) { ON_PATH.into() } else { own }
    });
    std::env::var_os("COVEY_PYTHON").filter(|path| !path.is_empty()).map_or_else(|| UNNAMED.clone(), PathBuf::from)
}

/// pip puts the binary in `PREFIX/bin`, and the package in `PREFIX/lib/pythonX.Y/site-packages`.
fn installed_with(binary: &Path) -> Option<PathBuf> {
    let scripts = binary.parent()?;
    let prefix = scripts.parent()?;
    let has_package = |library: &Path| {
        ["site-packages", "dist-packages"].iter().any(|site| library.join(site).join("covey").is_dir())
    };
    if cfg!(windows) {
        let pythons = [scripts, prefix].map(|folder| folder.join("python.exe"));
        return pythons.into_iter().find(|python| python.is_file() && has_package(&prefix.join("Lib")));
    }
    let library = prefix.join("lib").read_dir().ok()?.flatten().find(|entry| has_package(&entry.path()))?;
    let beside = [scripts.join(library.file_name()), scripts.join(ON_PATH)].into_iter().find(|python| python.is_file());
    // After `pip install --user`, that version of Python is elsewhere on the `PATH`.
    Some(beside.unwrap_or_else(|| library.file_name().into()))
}

fn has_gymnasium(python: &Path) -> bool {
    let mut command = Command::new(python);
    command.args(["-c", FIND_GYMNASIUM]).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command.status().is_ok_and(|status| status.success())
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn only_a_prefix_that_holds_the_package_gives_its_python() {
        let prefix = tempfile::tempdir().unwrap();
        let at = |path: &str| prefix.path().join(path);
        std::fs::create_dir_all(at("bin")).unwrap();
        std::fs::create_dir_all(at("lib/python3.12/site-packages")).unwrap();
        assert_eq!(installed_with(&at("bin/covey")), None);
        std::fs::create_dir(at("lib/python3.12/site-packages/covey")).unwrap();
        assert_eq!(installed_with(&at("bin/covey")), Some("python3.12".into()));
        std::fs::write(at("bin/python3"), "").unwrap();
        assert_eq!(installed_with(&at("bin/covey")), Some(at("bin/python3")));
    }
}
