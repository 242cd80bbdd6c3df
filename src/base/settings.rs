//! The options that hold for every query of a session.

/// What a session asks of every engine.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Whether the e-graph's optional rules run.
    pub rewrite: bool,
    pub threads: usize,
    pub seed: Option<u64>,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings { rewrite: true, threads: std::thread::available_parallelism().map_or(1, usize::from), seed: None }
    }
}
