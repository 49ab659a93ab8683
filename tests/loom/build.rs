fn main() {
    println!("cargo::rustc-check-cfg=cfg(weir_loom)");
    println!("cargo::rustc-cfg=weir_loom");
}
