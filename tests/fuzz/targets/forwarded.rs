//! Forwarding headers: nothing that a client writes can change the hop that a proxy appended.

#![no_main]

use std::net::{IpAddr, SocketAddr};

use http::{HeaderValue, Request};
use tower_weir::AddressList;
use tower_weir::key::ClientIp;

libfuzzer_sys::fuzz_target!(|forged: &[u8]| {
    let appended = [
        ("x-forwarded-for", ", 203.0.113.7:80, 10.0.0.2"),
        (
            "forwarded",
            ", for=\"[::ffff:203.0.113.7]\";host=\"a,b\", for=10.0.0.2",
        ),
        ("x-real-ip", ",203.0.113.7"),
    ];
    for (name, appended) in appended {
        let client = ClientIp::new().trusted_proxies("10.0.0.0/8".parse().unwrap());
        let client = client.forwarded_header(name);
        let address = |value: &[u8]| {
            let request = Request::get("/").extension(SocketAddr::from(([10, 0, 0, 1], 80)));
            let request = request.header(name, HeaderValue::from_bytes(value).ok()?);
            client.address(&(&request.body(()).unwrap()).into())
        };
        if address(forged).is_some() {
            let found = address(&[forged, appended.as_bytes()].concat());
            assert_eq!(found, Some(IpAddr::from([203, 0, 113, 7])));
        }
    }
    if let Ok(list) = AddressList::parse([String::from_utf8_lossy(forged)]) {
        assert_eq!(AddressList::parse(list.entries()).as_ref(), Ok(&list));
    }
});
