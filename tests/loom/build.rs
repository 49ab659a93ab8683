fn main() {
    println!("cargo::rustc-check-cfg=cfg(weir_loom)");
    println!(r#"cargo::rustc-check-cfg=cfg(feature, values("redis"))"#);
    println!("cargo::rustc-cfg=weir_loom");
}
