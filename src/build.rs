//! On Linux the binary is linked at a fixed address. Relocating its 90,000 pointers at each start would
//! otherwise take longer than fitting a small model.

fn main() {
    println!("cargo::rerun-if-changed=src/build.rs");
    if std::env::var("TARGET").is_ok_and(|target| target.ends_with("-linux-gnu")) {
        println!("cargo::rustc-link-arg-bins=-no-pie");
    }
}
