//! Connections in the order in which they last moved a byte. Every step takes constant time.

/// The node that is before the first and after the last. Connection `id` is node `id + 1`.
const ENDS: usize = 0;

#[derive(Clone, Copy)]
struct Links {
    previous: u32,
    next: u32,
}

pub struct Silences(Vec<Option<Links>>);

impl Default for Silences {
    fn default() -> Silences {
        Silences(vec![Some(Links { previous: 0, next: 0 })])
    }
}

impl Silences {
    pub fn longest(&self) -> Option<usize> {
        (self.0[ENDS]?.next as usize).checked_sub(1)
    }

    /// One that is new, or has moved, goes last.
    pub fn update(&mut self, id: usize, belongs: bool, has_moved: bool) {
        if has_moved || !belongs {
            self.remove(id);
        }
        let node = id + 1;
        if belongs && self.0.get(node).is_none_or(Option::is_none) {
            self.0.resize(self.0.len().max(node + 1), None);
            let previous = self.links(ENDS).previous;
            self.0[node] = Some(Links { previous, next: ENDS as u32 });
            self.links(previous as usize).next = node as u32;
            self.links(ENDS).previous = node as u32;
        }
    }

    pub fn remove(&mut self, id: usize) {
        if let Some(Links { previous, next }) = self.0.get_mut(id + 1).and_then(Option::take) {
            self.links(previous as usize).next = next;
            self.links(next as usize).previous = previous;
        }
    }

    fn links(&mut self, node: usize) -> &mut Links {
        self.0[node].as_mut().expect("a neighbour is in the list")
    }
}
