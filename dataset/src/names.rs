//! What a column is, by the names that people give it.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Observation,
    NextObservation,
    Action,
    /// An action mask that comes beside the observation.
    Mask,
    NextMask,
    Reward,
    Terminated,
    Truncated,
    /// The episode ended, one way or the other.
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
const MASKS: [&str; 4] = ["action mask", "action masks", "info action mask", "infos action mask"];
const SCALARS: [(Role, &[&str]); 8] = [
    (Role::Reward, &["reward", "rewards", "rew", "rews", "next reward"]),
    (
        Role::Terminated,
        &[
            "terminated",
            "terminateds",
            "termination",
            "terminations",
            "terminal",
            "terminals",
            "is terminal",
            "next terminated",
        ],
    ),
    (
        Role::Truncated,
        &["truncated", "truncateds", "truncation", "truncations", "timeout", "timeouts", "next truncated"],
    ),
    (Role::Done, &["done", "dones", "episode terminals", "next done"]),
    (Role::EpisodeStart, &["episode start", "episode starts", "is first"]),
    (Role::Episode, &["episode", "episode id", "episode index", "ep", "eps id"]),
    (Role::Environment, &["env", "env id", "env index"]),
    (Role::Step, &["step", "step index", "timestep", "frame index", "t"]),
];

/// A title with any of these words may say where episodes end.
const END_WORDS: [&str; 18] = [
    "done",
    "dones",
    "terminal",
    "terminals",
    "terminate",
    "terminated",
    "terminateds",
    "termination",
    "terminations",
    "trunc",
    "truncated",
    "truncateds",
    "truncation",
    "truncations",
    "timeout",
    "timeouts",
    "finished",
    "eoe",
];
/// So may one that is any of these, alone or beside words for an episode.
const END_TITLES: [&str; 26] = [
    "end",
    "ends",
    "ended",
    "end of",
    "over",
    "last",
    "last step",
    "final",
    "first",
    "start",
    "starts",
    "new",
    "boundary",
    "boundaries",
    "reset",
    "resets",
    "term",
    "time limit",
    "time out",
    "timed out",
    "step type",
    "discount",
    "discounts",
    "mask",
    "masks",
    "continues",
];
const EPISODE_WORDS: [&str; 10] =
    ["episode", "episodes", "ep", "eps", "traj", "trajectory", "trajectories", "rollout", "game", "trial"];
/// After a word for an episode, these make a title that may number the episodes.
const NUMBER_WORDS: [&str; 8] = ["", "id", "ids", "idx", "index", "no", "num", "number"];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Name {
    pub role: Role,
    /// The name's place among the role's names.
    pub rank: usize,
    /// The words after those of the role: a field's name, an element's number, or both.
    pub rest: Vec<String>,
}

impl Name {
    /// Reads a column's title. Gives `None` for a column that is of no use to replay.
    pub fn parse(text: &str) -> Option<Self> {
        let words = words(without_unit(text));
        let whole = words.join(" ");
        for (role, names) in SCALARS {
            if let Some(rank) = names.iter().position(|name| *name == whole) {
                return Some(Self { role, rank, rest: Vec::new() });
            }
        }
        let is_number = |word: &String| word.parse::<usize>().is_ok();
        let (before_numbers, numbers) = words.split_at(words.iter().position(is_number).unwrap_or(words.len()));
        let stem = before_numbers.join(" ");
        let (role, stem) = stem.strip_prefix("next ").map_or((Role::Mask, &stem[..]), |stem| (Role::NextMask, stem));
        if let Some(rank) = MASKS.iter().position(|&name| name == stem) {
            return Some(Self { role, rank, rest: numbers.to_vec() });
        }
        let (role, head, rest) = match &words[..] {
            [next, head, rest @ ..] if next == "next" || next == "new" => (Role::NextObservation, head, rest),
            [head, next, rest @ ..] if next == "next" && rest.iter().all(is_number) => {
                (Role::NextObservation, head, rest)
            }
            [head, rest @ ..] if ACTIONS.contains(&head.as_str()) => (Role::Action, head, rest),
            [head, rest @ ..] => (Role::Observation, head, rest),
            [] => return None,
        };
        let names: &[&str] = if role == Role::Action { &ACTIONS } else { &OBSERVATIONS };
        let rank = names.iter().position(|name| name == head)?;
        Some(Self { role, rank, rest: rest.to_vec() })
    }

    /// Whether the column's values only tell rows apart, so that they may be any text.
    pub fn is_label(&self) -> bool {
        matches!(self.role, Role::Episode | Role::Environment)
    }

    /// Whether this is a reward or a flag under `next`, where LeRobot and TorchRL keep what an action led to.
    pub fn is_under_next(&self) -> bool {
        SCALARS.iter().any(|(role, names)| *role == self.role && names[self.rank].starts_with("next "))
    }

    pub fn is_an_end(&self) -> bool {
        matches!(self.role, Role::Terminated | Role::Truncated | Role::Done | Role::EpisodeStart)
    }
}

/// Whether a title, or the last part of a nested one, suggests that its column says where episodes end or begin.
pub fn looks_like_an_end(title: &str) -> bool {
    let title = without_unit(title);
    let last_part = title.rsplit_once(['/', '.']).map(|(_, part)| part);
    [title].into_iter().chain(last_part).any(|text| suggests_an_end(&words(text)))
}

fn suggests_an_end(words: &[String]) -> bool {
    let has_any = |known: &[&str]| words.iter().any(|word| known.contains(&word.as_str()));
    let is_filler =
        |word: &&str| ["is", "next", "info", "infos", "flag"].contains(word) || EPISODE_WORDS.contains(word);
    let rest = words.iter().map(String::as_str).filter(|word| !is_filler(word)).collect::<Vec<_>>().join(" ");
    // A `terminal_observation` is no flag, and `num_episodes` is a count.
    let is_flag = (has_any(&END_WORDS) && !has_any(&OBSERVATIONS)) || END_TITLES.contains(&rest.as_str());
    let begins_with_episode = words.first().is_some_and(|word| EPISODE_WORDS.contains(&word.as_str()));
    is_flag || (begins_with_episode && NUMBER_WORDS.contains(&rest.as_str()))
}

/// A unit in parentheses is no part of a name, but an element's number is.
fn without_unit(title: &str) -> &str {
    match title.trim_end().strip_suffix(')').and_then(|title| title.rsplit_once('(')) {
        Some((name, unit)) if unit.parse::<usize>().is_err() => name,
        _ => title,
    }
}

/// Splits a title into lower-case words. `nextObs[0]`, `next_obs_0` and `Next Obs 0` all give next, obs, 0.
pub fn words(text: &str) -> Vec<String> {
    // Minari names a tuple's items `_index_0`, `_index_1` and so on.
    let text = text.replace("/_index_", "/");
    let mut words = Vec::<String>::new();
    let mut last = ' ';
    for letter in text.chars() {
        let begins_word = !last.is_alphanumeric()
            || last.is_numeric() != letter.is_numeric()
            || (last.is_lowercase() && letter.is_uppercase());
        if letter.is_alphanumeric() {
            match words.last_mut() {
                Some(word) if !begins_word => word.extend(letter.to_lowercase()),
                _ => words.push(letter.to_lowercase().collect()),
            }
        }
        last = letter;
    }
    words
}

/// A field's name within the observation or the action: `arm.0` for `observation.arm.0`.
pub fn leaf(field: &str) -> &str {
    field.strip_prefix("observation.").or(field.strip_prefix("action.")).unwrap_or(field)
}
