//! The e-graph rewriter.
