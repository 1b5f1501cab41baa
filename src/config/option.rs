//! The form in which an option is declared.

use super::settings::Settings;

/// Checks a value and puts it in the settings, or says what was expected.
type Apply = fn(&mut Settings, &str) -> Result<(), String>;
/// Reads the value back.
type Show = fn(&Settings) -> String;

/// What giving an option does.
#[derive(Clone, Copy)]
pub enum Effect {
    Switch(fn(&mut Settings)),
    Value(Apply),
    /// It is accepted and does nothing. Its help says why.
    None,
    /// The same, but its value is checked and shown.
    Recorded(Apply),
    /// It would be unsafe to ignore, so it is an error. Its help gives the way out.
    Refused,
}

/// One option: its spelling, its help, what it does and how `stats settings` shows it.
#[derive(Clone, Copy)]
pub struct Opt {
    pub short: Option<char>,
    /// The long flag, or the name within `-o`, then `=` and what its value is called if it has one.
    pub spelling: &'static str,
    pub help: &'static str,
    pub effect: Effect,
    /// The value that it has when it is given without one.
    implied: Option<&'static str>,
    /// Its name and value in `stats settings`.
    pub shown: Option<(&'static str, Show)>,
}

impl Opt {
    const fn new(spelling: &'static str, help: &'static str, effect: Effect) -> Self {
        Self { short: None, spelling, help, effect, implied: None, shown: None }
    }

    pub const fn switch(name: &'static str, help: &'static str, apply: fn(&mut Settings)) -> Self {
        Self::new(name, help, Effect::Switch(apply))
    }

    pub const fn value(spelling: &'static str, help: &'static str, apply: Apply) -> Self {
        Self::new(spelling, help, Effect::Value(apply))
    }

    pub const fn inert(spelling: &'static str, reason: &'static str) -> Self {
        Self::new(spelling, reason, Effect::None)
    }

    pub const fn recorded(spelling: &'static str, reason: &'static str, apply: Apply) -> Self {
        Self::new(spelling, reason, Effect::Recorded(apply))
    }

    pub const fn refused(spelling: &'static str, way_out: &'static str) -> Self {
        Self::new(spelling, way_out, Effect::Refused)
    }

    pub const fn short(self, letter: char) -> Self {
        Self { short: Some(letter), ..self }
    }

    pub const fn implied_value(self, value: &'static str) -> Self {
        Self { implied: Some(value), ..self }
    }

    pub const fn shown(self, name: &'static str, show: Show) -> Self {
        Self { shown: Some((name, show)), ..self }
    }

    pub fn name(&self) -> &'static str {
        self.spelling.split('=').next().unwrap_or_default()
    }

    pub fn value_name(&self) -> Option<&'static str> {
        self.spelling.split_once('=').map(|(_, value)| value)
    }

    fn does_nothing(&self) -> bool {
        matches!(self.effect, Effect::None | Effect::Recorded(_))
    }

    pub fn description(&self) -> String {
        if self.does_nothing() { format!("no effect: {}", self.help) } else { self.help.into() }
    }

    /// `label` is how errors and notes refer to the option.
    pub fn apply(&self, settings: &mut Settings, label: &str, value: Option<&str>) -> Result<(), String> {
        // Some charts pass "-m 64" as one argument.
        match (self.effect, value.map(str::trim).or(self.implied)) {
            (Effect::Switch(apply), None) => apply(settings),
            // memcached doesn't read the value, so even 0 turns a switch on.
            (Effect::Switch(apply), Some(value)) => {
                apply(settings);
                if !["1", "true", "yes", "on"].iter().any(|word| word.eq_ignore_ascii_case(value)) {
                    let value = value.escape_debug();
                    settings.notes.push(format!("{label} takes no value, and applies despite '{value}'"));
                }
            }
            (Effect::Value(apply) | Effect::Recorded(apply), Some(value)) if !value.is_empty() => {
                apply(settings, value).map_err(|problem| {
                    format!("bad value '{}' for {label}: {problem}", value.escape_debug())
                })?;
            }
            (Effect::Value(_) | Effect::Recorded(_), _) => {
                return Err(format!("{label} needs a value: {}", self.spelling));
            }
            (Effect::None, value) => {
                settings.ignored.insert(self.name(), value.unwrap_or("yes").escape_debug().to_string());
            }
            (Effect::Refused, _) => return Err(format!("{label} is not supported: {}", self.help)),
        }
        if self.does_nothing() {
            let note = format!("{label} has no effect: {}", self.help);
            settings.notes.retain(|earlier| *earlier != note);
            settings.notes.push(note);
        }
        Ok(())
    }
}

/// Puts a checked value in its place.
pub fn set<T>(place: &mut T, value: T) -> Result<(), String> {
    *place = value;
    Ok(())
}

pub fn show_path(path: &Option<std::path::PathBuf>) -> String {
    path.as_ref().map_or("NULL".into(), |path| path.display().to_string())
}
