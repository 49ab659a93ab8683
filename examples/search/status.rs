//! The status page, which `--features admin` adds on a port of its own.

pub use implementation::StatusPage;

#[cfg(feature = "admin")]
mod implementation {
    use std::hash::{BuildHasher, RandomState};

    use axum::{BoxError, Router};
    use tower_weir::admin::Admin;
    use tower_weir::{Handle, LimitLayer};

    pub struct StatusPage {
        admin: Admin,
        token: String,
    }

    impl StatusPage {
        pub fn new() -> Result<Self, BoxError> {
            let token = format!("{:016x}", RandomState::new().hash_one("token"));
            let admin = Admin::with_token(&token)?;
            Ok(Self { admin, token })
        }

        pub fn show(&mut self, limit: Handle<impl LimitLayer>) {
            self.admin = self.admin.clone().limit(limit);
        }

        /// Starts the page, and gives `app` the outermost layer, which sees who sends what.
        pub async fn serve(self, app: Router) -> Result<(Router, String), BoxError> {
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
            let guide = format!(
                "open http://{} with the token {}",
                listener.local_addr()?,
                self.token
            );
            tokio::spawn(axum::serve(listener, self.admin.router()).into_future());
            Ok((app.layer(self.admin.layer()), guide))
        }
    }
}

#[cfg(not(feature = "admin"))]
mod implementation {
    use axum::{BoxError, Router};

    pub struct StatusPage;

    impl StatusPage {
        pub fn new() -> Result<Self, BoxError> {
            Ok(Self)
        }

        pub fn show<T>(&mut self, _limit: T) {}

        pub async fn serve(self, app: Router) -> Result<(Router, String), BoxError> {
            Ok((app, "cargo run --example search --features admin".into()))
        }
    }
}
