#[derive(Clone, Debug, PartialEq)]
pub struct Reserve {
    pub prefix: Box<[u8]>,
    pub size: ReserveSize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReserveSize {
    Bytes(usize),
    Share(f64),
}
