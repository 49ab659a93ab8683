//! Admission control for HTTP and gRPC services, as tower layers.

#![forbid(unsafe_code)]
