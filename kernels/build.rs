//! With the `tch` feature, compiles the counter of LibTorch's operations, which has only a C++ interface.

fn main() {
    const SOURCE: &str = "src/gpu/libtorch/observer.cpp";
    println!("cargo:rerun-if-changed={SOURCE}");
    #[cfg(feature = "tch")]
    // torch-sys says where LibTorch is, unless the code is only being checked.
    if let Ok(libraries) = std::env::var("DEP_TCH_LIBTORCH_LIB") {
        let headers = std::path::Path::new(&libraries).with_file_name("include");
        cc::Build::new().cpp(true).std("c++17").warnings(false).include(headers).file(SOURCE).compile("observer");
    }
}
