//! Lists the files in `presets/` with their families, so that adding one needs no other change.

use std::error::Error;
use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=presets");
    let mut entries = Vec::new();
    for file in fs::read_dir("presets")? {
        let path = file?.path();
        let Some(name) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".toml")) else { continue };
        let text = fs::read_to_string(&path)?;
        let family = text.lines().find_map(|line| line.strip_prefix("family = \"")?.strip_suffix('"'));
        let family = family.ok_or(format!("{path:?} has no line `family = \"MODULE\"`"))?;
        let module = family.replace('-', "_").replace('/', "::");
        entries.push(format!("({name:?}, {text:?}, &crate::algorithms::{module}::FAMILY),\n"));
    }
    entries.sort();
    let out_file = Path::new(&env::var("OUT_DIR")?).join("presets.rs");
    fs::write(out_file, format!("&[{}]", entries.concat()))?;
    Ok(())
}
