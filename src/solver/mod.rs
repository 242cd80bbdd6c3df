//! Solvers that know no verb: branch and prune over boxes, linear and smooth programmes, and inference on networks of tables.

pub mod boxes;
pub mod infer;
pub mod lp;
pub mod smooth;
