//! The methods that layers of every kind have.

pub(super) const SET_ON_A_CLONE: &str = "an option was set on a clone of this layer, and changes the \
    original too, since clones are one limit: make each limit with `new`, and change a running one \
    through its `handle()`";

pub(super) const NO_STORE_TO_FAIL: &str =
    "`on_failure` does nothing, since the limit has no store: add `shared`";

/// Makes `$layer(Arc<Config>)` a layer, with the methods that all have. `Config` has `options`.
///
/// `$body` is what the inner service gets for `B`.
macro_rules! common_options {
    ($layer:ident, $default_name:literal, $body:ty) => {
        impl $layer {
            #[doc = concat!("Names the limit in refusals, logs and statistics. Default: `", $default_name, "`.")]
            #[must_use]
            pub fn name(self, name: impl AsRef<str>) -> Self {
                let counters = &self.shared_state().options.counters;
                counters.relabel(|label| (label.name, label.is_named) = (name.as_ref().into(), true));
                self
            }

            /// Lets requests for which `test` holds pass uncounted, even during a block.
            #[must_use]
            pub fn exempt_if(
                self,
                test: impl Fn(&$crate::RequestHead<'_>) -> bool + Send + Sync + 'static,
            ) -> Self {
                self.with(|config| config.options.exempt = $crate::middleware::options::Callback::some(test))
            }

            /// In watch mode, the limit counts what it would refuse, and refuses and delays nothing.
            ///
            /// A queue for slots reports what would have happened had each request waited, and then taken as long as it did.
            /// Its timeouts come too late for the request's `Report`, and `in_flight` is that of the same replay. A memory
            /// layer reports each request that it would have held, and an adaptive limit nothing.
            #[must_use]
            pub fn watch(self, watch: bool) -> Self {
                self.shared_state().options.counters.set_watch(watch);
                self
            }

            /// Sets the status for requests that are over the limit.
            #[must_use]
            pub fn status(self, status: http::StatusCode) -> Self {
                let counters = &self.shared_state().options.counters;
                counters.relabel(|label| label.status = Some(status));
                self
            }

            /// Sets the message for requests that are over the limit.
            #[must_use]
            pub fn message(self, message: impl Into<String>) -> Self {
                let counters = &self.shared_state().options.counters;
                counters.relabel(|label| label.message = Some(message.into()));
                self
            }

            /// Sets how a refusal becomes a response: a [`Format`](crate::Format) or your own.
            #[must_use]
            pub fn mapper(self, mapper: impl $crate::ResponseMapper) -> Self {
                self.with(|config| config.options.responder.mapper = $crate::rejection::Mapper::some(mapper))
            }

            /// As [`mapper`](Self::mapper), with any axum response. One with status 200 gets the
            /// refusal's.
            #[cfg(feature = "axum")]
            #[must_use]
            pub fn respond_with<R: axum::response::IntoResponse>(
                self,
                respond: impl Fn(&$crate::Rejection) -> R + Send + Sync + 'static,
            ) -> Self {
                self.mapper($crate::rejection::axum_mapper(respond))
            }

            /// Makes the layer follow an emergency block.
            #[must_use]
            pub fn blocked_by(self, block: &$crate::EmergencyBlock) -> Self {
                block.add_follower(&self.shared_state().options.counters.switch);
                self
            }

            /// A handle that reads and changes the limit while it runs.
            pub fn handle(&self) -> $crate::Handle<Self> {
                $crate::Handle(self.uncounted_clone())
            }

            /// The same limit, as a layer whose service takes and gives axum's own body.
            #[cfg(feature = "axum")]
            pub fn for_axum(self) -> $crate::service::ForAxum<Self> {
                $crate::service::ForAxum(self)
            }

            /// For an option that is part of the limit's state, and so not of this clone alone.
            fn shared_state(&self) -> &Config {
                let (config, options) = (&self.0, &self.0.options);
                if std::sync::Arc::strong_count(config) + std::sync::Arc::strong_count(&options.clones) > 2 {
                    options.counters.warn_once($crate::layers::options::SET_ON_A_CLONE);
                }
                config
            }

            fn with(mut self, change: impl FnOnce(&mut Config)) -> Self {
                let config = std::sync::Arc::make_mut(&mut self.0);
                change(config);
                std::mem::take(&mut config.options.successor).set(self.uncounted_clone());
                self
            }

            /// For a handle, which no option is set on.
            fn uncounted_clone(&self) -> Self {
                let mut config = Config::clone(&self.0);
                config.options.clones = Default::default();
                Self(config.into())
            }
        }

        impl $crate::LimitLayer for $layer {}

        impl std::fmt::Debug for $layer {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.options.counters.debug_as(stringify!($layer), f)
            }
        }

        impl $crate::middleware::decision::Gate for $layer {
            type Body<B> = $body;

            fn decide(
                &self,
                head: &$crate::RequestHead<'_>,
                admission: &mut $crate::middleware::decision::Admission,
            ) -> Result<(), $crate::rejection::Refused> {
                $crate::middleware::limit::decide_alone(self, head, admission)
            }

            fn prepare(&self) {
                $crate::middleware::limit::apply([self as &dyn Limit], false);
            }
        }

        impl<S> tower_layer::Layer<S> for $layer {
            type Service = $crate::service::Weir<S, Self>;

            fn layer(&self, inner: S) -> Self::Service {
                $crate::service::Weir::new(inner, self.clone())
            }
        }
    };
}

/// The methods of a layer whose `Config` has `per`.
macro_rules! key_options {
    ($layer:ident) => {
        impl $layer {
            /// Gives each [key](crate::key) its own allowance. Default: one for all.
            #[must_use]
            pub fn per(self, key: impl $crate::key::KeyExtractor) -> Self {
                self.with(|config| config.per.set(key))
            }

            /// Sets what happens to a request with no key. Default: all such share one allowance.
            #[must_use]
            pub fn on_missing_key(self, choice: $crate::key::MissingKey) -> Self {
                self.with(|config| config.per.missing = choice)
            }
        }
    };
}

/// The methods of a layer in which requests wait, and whose `Config` has `sharing`. The comment
/// says what `fair_by` does there.
macro_rules! sharing_options {
    ($(#[$doc:meta])+ $layer:ident) => {
        impl $layer {
            $(#[$doc])+
            ///
            /// [`then`](crate::key::KeyExtractor::then) makes a key of two levels.
            #[must_use]
            pub fn fair_by(self, key: impl $crate::key::KeyExtractor) -> Self {
                self.with(|config| config.sharing.set_key(key))
            }

            /// Sets the weight of a request's [`fair_by`](Self::fair_by) key: one of weight 3 gets
            /// three times the share of one of weight 1. Default: 1, which is also the least.
            #[must_use]
            pub fn weights(
                self,
                weight: impl Fn(&$crate::RequestHead<'_>) -> u32 + Send + Sync + 'static,
            ) -> Self {
                self.with(|config| config.sharing.weights = $crate::middleware::options::Callback::some(weight))
            }

            /// Says how much a request matters, which decides who goes first and who is pushed
            /// out where requests wait. Default: all are normal.
            #[must_use]
            pub fn criticality(
                self,
                criticality: impl Fn(&$crate::RequestHead<'_>) -> $crate::Criticality + Send + Sync + 'static,
            ) -> Self {
                let criticality = $crate::middleware::options::Callback::some(criticality);
                self.with(|config| config.sharing.criticality = criticality)
            }
        }
    };
}
