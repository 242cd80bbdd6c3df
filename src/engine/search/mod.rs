//! Branch and prune over boxes.
