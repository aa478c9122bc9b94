//! Where each box of a tree goes. Children stand to the right of their parent, as far as the page allows. Past that,
//! a chain wraps as a line of text does, and the tallest of several children stands under its parent.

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
    layout.place(0, 0, 0);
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
    /// `margin` is the column in which the chain that leads to this box began.
    fn place(&mut self, index: usize, column: usize, margin: usize) {
        let children = &self.folds[index].children;
        let is_link = |index: usize| self.folds[index].children.len() == 1;
        let fits =
            column + self.heights[index] <= COLUMNS || is_link(index) && is_link(children[0]) && column + 1 < COLUMNS;
        let under = children.iter().copied().max_by_key(|&child| self.heights[child]).filter(|_| !fits);
        let beside: Vec<_> = children.iter().copied().filter(|&child| Some(child) != under).collect();
        let margin_or = |own: usize| if is_link(index) { margin } else { own };
        let (margin_beside, column_under) = (margin_or(column + 1), margin_or(column));
        beside.iter().for_each(|&child| self.place(child, column + 1, margin_beside));
        let row = match beside.first().zip(beside.last()) {
            Some((&first, &last)) => self.places[first].row.midpoint(self.places[last].row),
            None => {
                self.free_row += 1.0;
                self.free_row - 1.0
            }
        };
        self.places[index] = Place { column, row };
        if let Some(child) = under {
            self.place(child, column_under, column_under);
        }
    }
}
