//! What a column is, by the names that people give it.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Observation,
    NextObservation,
    Action,
    Reward,
    Terminated,
    Truncated,
    /// Ended, one way or the other.
    Done,
    EpisodeStart,
    Episode,
    /// Which of several environments wrote the row.
    Environment,
    Step,
}

/// Where a file has several names of one role, the earlier wins.
const OBSERVATIONS: [&str; 5] = ["observation", "observations", "obs", "state", "states"];
const ACTIONS: [&str; 4] = ["action", "actions", "act", "acts"];
const SCALARS: [(Role, &[&str]); 8] = [
    (Role::Reward, &["reward", "rewards", "rew", "rews"]),
    (
        Role::Terminated,
        &["terminated", "terminateds", "termination", "terminations", "terminal", "terminals", "is terminal"],
    ),
    (Role::Truncated, &["truncated", "truncateds", "truncation", "truncations", "timeout", "timeouts"]),
    (Role::Done, &["done", "dones"]),
    (Role::EpisodeStart, &["episode start", "episode starts", "is first"]),
    (Role::Episode, &["episode", "episode id", "episode index", "ep", "eps id"]),
    (Role::Environment, &["env", "env id", "env index"]),
    (Role::Step, &["step", "step index", "timestep", "frame index", "t"]),
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Name {
    pub role: Role,
    /// Its place among the role's names.
    pub rank: usize,
    /// The words after those of the role: a field's name, an element's number, or both.
    pub rest: Vec<String>,
}

impl Name {
    /// `None` for a column that is of no use to replay.
    pub fn parse(text: &str) -> Option<Self> {
        // A unit in parentheses is no part of the name.
        let unit = text.trim_end().strip_suffix(')').and_then(|text| text.rsplit_once('('));
        let words = words(unit.filter(|(_, unit)| unit.parse::<usize>().is_err()).map_or(text, |(name, _)| name));
        let whole = words.join(" ");
        let scalar =
            SCALARS.iter().find_map(|&(role, names)| Some((role, names.iter().position(|name| *name == whole)?)));
        if let Some((role, rank)) = scalar {
            return Some(Self { role, rank, rest: Vec::new() });
        }
        let is_number = |word: &String| word.parse::<usize>().is_ok();
        let (role, names, head, rest) = match &words[..] {
            [next, head, rest @ ..] if next == "next" || next == "new" => {
                (Role::NextObservation, &OBSERVATIONS[..], head, rest)
            }
            [head, next, rest @ ..] if next == "next" && rest.iter().all(is_number) => {
                (Role::NextObservation, &OBSERVATIONS[..], head, rest)
            }
            [head, rest @ ..] if ACTIONS.contains(&head.as_str()) => (Role::Action, &ACTIONS[..], head, rest),
            [head, rest @ ..] => (Role::Observation, &OBSERVATIONS[..], head, rest),
            [] => return None,
        };
        Some(Self { role, rank: names.iter().position(|name| name == head)?, rest: rest.to_vec() })
    }

    /// Its values only tell rows apart, so they may be any text.
    pub fn is_label(&self) -> bool {
        matches!(self.role, Role::Episode | Role::Environment)
    }
}

/// `nextObs[0]`, `next_obs_0` and `Next Obs 0` all give next, obs, 0.
pub fn words(text: &str) -> Vec<String> {
    // Minari's name for a tuple's items.
    let text = text.replace("/_index_", "/");
    let mut words = Vec::<String>::new();
    let mut last = ' ';
    for letter in text.chars() {
        let begins = !last.is_alphanumeric()
            || last.is_numeric() != letter.is_numeric()
            || (last.is_lowercase() && letter.is_uppercase());
        match words.last_mut() {
            _ if !letter.is_alphanumeric() => {}
            Some(word) if !begins => word.extend(letter.to_lowercase()),
            _ => words.push(letter.to_lowercase().collect()),
        }
        last = letter;
    }
    words
}

/// A field's name within the observation: `arm.0` for `observation.arm.0`.
pub fn leaf(field: &str) -> &str {
    field.strip_prefix("observation.").unwrap_or(field)
}
