//! An admitted request that does not wait allocates nothing.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use actix_web::dev::{Service, ServiceRequest, Transform};
use actix_web::test::{TestRequest, ok_service};
use tower_weir::key::{ApiKey, ClientIp, Header};
use tower_weir::{
    BacklogLayer, BodyLimitLayer, ConcurrencyLimitLayer, IpFilterLayer, Quota, ThroughputLayer,
};

use crate::harness::{allowance, memory_at};

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// The fewest of several requests, since the first ones fill pools and tables.
async fn allocations(service: impl Service<ServiceRequest>) -> u64 {
    let mut fewest = u64::MAX;
    for _ in 0..4 {
        let request = TestRequest::post()
            .peer_addr(([127, 0, 0, 1], 4000).into())
            .insert_header(("content-length", "2"))
            .insert_header(("x-api-key", "a"))
            .insert_header(("x-forwarded-for", "192.0.2.9"))
            .to_srv_request();
        let before = ALLOCATIONS.get();
        assert!(service.call(request).await.is_ok());
        fewest = fewest.min(ALLOCATIONS.get() - before);
    }
    fewest
}

#[tokio::test]
async fn no_layer_allocates() {
    let bare = allocations(ok_service()).await;
    let mut allocating = Vec::new();
    macro_rules! check {
        ($($layer:expr),*) => {$(
            if allocations($layer.new_transform(ok_service()).await.unwrap()).await != bare {
                allocating.push(stringify!($layer));
            }
        )*};
    }
    let behind_proxy = ClientIp::new().trusted_proxies("127.0.0.1".parse().unwrap());
    check!(
        allowance(9).per(ClientIp::new()),
        allowance(9).per(behind_proxy),
        allowance(9).per(ApiKey::new()),
        allowance(9).per(Header::new("X-Tenant")),
        allowance(9).charge_if(|status| status.is_success()),
        ConcurrencyLimitLayer::new(1),
        BodyLimitLayer::new(9),
        ThroughputLayer::new(Quota::per_day(99)),
        memory_at(0),
        IpFilterLayer::new().deny("192.0.2.1".parse().unwrap()),
        BacklogLayer::new()
    );
    assert_eq!(allocating, [""; 0]);
}
