//! Connections in the order in which they joined. Every step takes constant time.

/// The node that is before the first and after the last. Connection `id` is node `id + 1`.
const ENDS: usize = 0;

#[derive(Clone, Copy)]
struct Links {
    previous: u32,
    next: u32,
}

pub struct Line {
    nodes: Vec<Option<Links>>,
    serves_newest: bool,
}

impl Default for Line {
    fn default() -> Line {
        Line { nodes: vec![Some(Links { previous: 0, next: 0 })], serves_newest: true }
    }
}

impl Line {
    #[inline]
    pub fn oldest(&self) -> Option<usize> {
        (self.nodes[ENDS]?.next as usize).checked_sub(1)
    }

    /// The oldest and the newest take turns. So nobody starves, and a crowd that stalls as soon as
    /// it is served does not keep a newcomer waiting for all of its members.
    pub fn next(&self) -> Option<usize> {
        let ends = self.nodes[ENDS]?;
        (if self.serves_newest { ends.previous } else { ends.next } as usize).checked_sub(1)
    }

    pub fn note_served(&mut self) {
        self.serves_newest = !self.serves_newest;
    }

    /// One that is in it keeps its place.
    pub fn join(&mut self, id: usize) {
        let node = id + 1;
        if self.nodes.get(node).is_none_or(Option::is_none) {
            self.nodes.resize(self.nodes.len().max(node + 1), None);
            let previous = self.links(ENDS).previous;
            self.nodes[node] = Some(Links { previous, next: ENDS as u32 });
            self.links(previous as usize).next = node as u32;
            self.links(ENDS).previous = node as u32;
        }
    }

    pub fn remove(&mut self, id: usize) {
        if let Some(Links { previous, next }) = self.nodes.get_mut(id + 1).and_then(Option::take) {
            self.links(previous as usize).next = next;
            self.links(next as usize).previous = previous;
        }
    }

    fn links(&mut self, node: usize) -> &mut Links {
        self.nodes[node].as_mut().expect("a neighbour is in the line")
    }
}
