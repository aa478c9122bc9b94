//! Where each box of a tree goes. Children stand to the right of their parent, but a branch that is too deep for the
//! page runs down its column until the rest fits.

use super::tree::Fold;

const COLUMNS: usize = 6;

#[derive(Clone, Copy, Default)]
pub struct Place {
    pub column: usize,
    pub row: f64,
}

pub fn arrange(folds: &[Fold]) -> Vec<Place> {
    let mut heights = vec![1; folds.len()];
    for (index, fold) in folds.iter().enumerate().rev() {
        heights[index] += fold.children.iter().map(|&child| heights[child]).max().unwrap_or(0);
    }
    let mut layout = Layout { folds, heights, places: vec![Place::default(); folds.len()], free_row: 0.0 };
    layout.place(0, 0);
    layout.places
}

struct Layout<'a> {
    folds: &'a [Fold],
    /// The longest chain from each box down, itself included.
    heights: Vec<usize>,
    places: Vec<Place>,
    free_row: f64,
}

impl Layout<'_> {
    fn place(&mut self, index: usize, column: usize) {
        let children = &self.folds[index].children;
        let tallest = children.iter().copied().max_by_key(|&child| self.heights[child]);
        let under = tallest.filter(|_| column + self.heights[index] > COLUMNS);
        let beside: Vec<_> = children.iter().copied().filter(|&child| Some(child) != under).collect();
        beside.iter().for_each(|&child| self.place(child, column + 1));
        let row = match beside.first().zip(beside.last()) {
            Some((&first, &last)) => self.places[first].row.midpoint(self.places[last].row),
            None => {
                self.free_row += 1.0;
                self.free_row - 1.0
            }
        };
        self.places[index] = Place { column, row };
        if let Some(child) = under {
            self.place(child, column);
        }
    }
}
