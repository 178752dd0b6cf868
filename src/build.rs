//! Records a digest of the source. The processes of a cluster must take the same branches, so they must have the same.

use std::path::Path;

/// FNV-1a over the files of a folder, in the order of their names, whatever their line ends.
fn digest(folder: &Path, hash: &mut u64) -> std::io::Result<()> {
    let mut paths = folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    paths.sort();
    for path in paths {
        if path.is_dir() {
            digest(&path, hash)?;
        } else if path.extension().is_some_and(|extension| extension == "rs" || extension == "pest") {
            for byte in std::fs::read(path)?.into_iter().filter(|&byte| byte != b'\r') {
                *hash = (*hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
            }
        }
    }
    Ok(())
}

fn main() -> std::io::Result<()> {
    let mut hash = 0xcbf2_9ce4_8422_2325;
    for folder in ["src", "grammar"] {
        println!("cargo::rerun-if-changed={folder}");
        digest(Path::new(folder), &mut hash)?;
    }
    println!("cargo::rustc-env=GLMFIT_SOURCE={hash:016x}");
    Ok(())
}
