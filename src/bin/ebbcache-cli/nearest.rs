//! What a typing slip was meant to be.

/// The candidate that is a slip or two away, or else the only one that starts with `typed`.
pub fn nearest<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let (typed, candidates) = (typed.to_lowercase(), Vec::from_iter(candidates));
    let slips = |candidate: &str| strsim::osa_distance(&typed, candidate);
    let most_slips = if typed.trim_start_matches('-').len() > 4 { 2 } else { 1 };
    // Of two that are as near, swapped letters are likelier than a changed length.
    let closest = candidates.iter().min_by_key(|it| (slips(it), it.len().abs_diff(typed.len())));
    let mut completions = candidates.iter().filter(|candidate| candidate.starts_with(&typed));
    let only_completion = completions.next().filter(|_| completions.next().is_none());
    closest.filter(|closest| slips(closest) <= most_slips).or(only_completion).copied()
}

/// For a word that must be one of a few.
pub fn unknown(kind: &str, typed: &str, known: &[&str]) -> String {
    match nearest(typed, known.iter().copied()) {
        Some(meant) => format!("unknown {kind} `{typed}`; did you mean `{meant}`?"),
        None => format!("unknown {kind} `{typed}`; there are {}", known.join(", ")),
    }
}
