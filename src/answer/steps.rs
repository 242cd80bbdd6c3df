//! What `explain` shows: steps as rows, or as a picture.

/// One row of `explain`.
pub struct Step {
    pub name: &'static str,
    pub detail: String,
    /// How many steps it is a part of.
    pub depth: usize,
}

impl Step {
    pub fn new(name: &'static str, detail: String) -> Step {
        Step { name, detail, depth: 0 }
    }

    pub fn indented(self) -> Step {
        Step { depth: self.depth + 1, ..self }
    }
}

/// A plan as a picture, for `explain .. into "x.dot"`.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    /// Each node's text. A box is a step or a factor, and an oval is a variable.
    pub nodes: Vec<(String, Shape)>,
    pub edges: Vec<(usize, usize)>,
    pub directed: bool,
}

impl Graph {
    pub fn of_steps(steps: Vec<Step>) -> Graph {
        let nodes: Vec<_> =
            steps.into_iter().map(|step| (format!("{}\n{}", step.name, step.detail), Shape::Box)).collect();
        Graph { edges: (1..nodes.len()).map(|at| (at - 1, at)).collect(), nodes, directed: true }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Box,
    Oval,
}
