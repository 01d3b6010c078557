//! The settings that every kind of store has.

/// The methods of an `Options` that has a `Default` and the fields `engine` and `create`.
macro_rules! common_options {
    () => {
        /// The defaults.
        pub fn new() -> Self {
            Self::default()
        }

        /// The cores to run on, instead of [`Engine::shared`](crate::Engine::shared).
        pub fn engine(mut self, engine: $crate::runtime::Engine) -> Self {
            self.engine = Some(engine);
            self
        }

        /// Whether to create the store, and its directory, if there is none. On by default.
        pub fn create(mut self, create: bool) -> Self {
            self.create = create;
            self
        }

        pub(super) fn chosen_engine(&self) -> $crate::error::Result<$crate::runtime::Engine> {
            self.engine.clone().map_or_else($crate::runtime::Engine::shared, Ok)
        }
    };
}

pub(crate) use common_options;
