//! How each kind of value is read and written. The error texts are Redis's, as CONFIG SET sends them.

use std::env;
use std::fmt::Display;
use std::path::Path;

use super::limits::{SizeLimit, Sizing};
use super::values::{EventClasses, Named, OutputLimit, OutputLimits, SavePoint, ShutdownOptions};

pub const INT: i128 = i32::MAX as i128;
pub const LONG: i128 = i64::MAX as i128;
pub const MB: i128 = 1 << 20;

pub type Word = Vec<u8>;
/// A value in a file: for each of its lines, the words after the directive's name.
pub type Lines = Vec<Vec<Word>>;
pub type Outcome<T = ()> = Result<T, String>;

pub trait Syntax<T: Default> {
    /// Whether the value is any number of words. Otherwise `parse` is given exactly one.
    const TAKES_LIST: bool = false;

    fn parse(&self, words: &[Word], value: &mut T) -> Outcome;

    /// The value as CONFIG GET gives it.
    fn show(&self, value: &T) -> Vec<u8>;

    /// The value as CONFIG REWRITE writes it. Parsing these lines gives the same value again.
    fn lines(&self, value: &T) -> Lines {
        let shown = self.show(value);
        vec![if Self::TAKES_LIST { split_list(&shown) } else { vec![shown] }]
    }

    fn read(&self, words: &[Word]) -> Outcome<T> {
        let mut value = T::default();
        self.parse(words, &mut value).map(|()| value)
    }

    fn default_from(&self, text: &str) -> T {
        let words = if Self::TAKES_LIST { split_list(text.as_bytes()) } else { vec![text.into()] };
        self.read(&words).expect("a directive's default is valid")
    }
}

pub fn split_list(text: &[u8]) -> Vec<Word> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).map(<[u8]>::to_vec).collect()
}

/// Whether `word` can stand in a file without quotes.
pub fn is_plain(word: &[u8]) -> bool {
    word.first().is_some_and(|&first| first != b'#')
        && word.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(byte))
}

fn display(value: impl Display) -> Vec<u8> {
    value.to_string().into_bytes()
}

/// A 64-bit integer with no plus sign or leading zero.
pub fn integer(word: &[u8]) -> Option<i128> {
    let number: i64 = str::from_utf8(word).ok()?.parse().ok()?;
    (display(number) == word).then_some(number.into())
}

const UNITS: [(&str, u64); 12] = [
    ("gb", 1 << 30),
    ("mb", 1 << 20),
    ("kb", 1 << 10),
    ("", 1),
    ("b", 1),
    ("k", 1_000),
    ("m", 1_000_000),
    ("g", 1_000_000_000),
    // Kubernetes's. They come last, so that they are never written.
    ("ki", 1 << 10),
    ("mi", 1 << 20),
    ("gi", 1 << 30),
    ("ti", 1 << 40),
];

fn size(word: &[u8]) -> Option<i128> {
    let (digits, unit) = word.split_at(word.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let (_, factor) = UNITS.iter().find(|(name, _)| unit.eq_ignore_ascii_case(name.as_bytes()))?;
    let count: u64 = str::from_utf8(digits).ok()?.parse().ok()?;
    Some(i128::from(count) * i128::from(*factor))
}

fn size_with_unit(bytes: usize) -> Word {
    let bytes = bytes as u64;
    let exact = UNITS.iter().find(|(_, factor)| bytes >= *factor && bytes.is_multiple_of(*factor));
    exact.map_or_else(|| display(bytes), |(unit, factor)| format!("{}{unit}", bytes / factor).into())
}

fn within<T: TryFrom<i128>>(number: i128, min: i128, max: i128) -> Outcome<T> {
    let fitting = T::try_from(number).ok().filter(|_| (min..=max).contains(&number));
    fitting.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

pub struct YesNo;

impl Syntax<bool> for YesNo {
    fn parse(&self, words: &[Word], value: &mut bool) -> Outcome {
        *value = match &words[0].to_ascii_lowercase()[..] {
            b"yes" => true,
            b"no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        display(if *value { "yes" } else { "no" })
    }
}

/// An integer between two bounds, inclusive.
pub struct Integer(pub i128, pub i128);

impl<T: Default + Display + TryFrom<i128>> Syntax<T> for Integer {
    fn parse(&self, words: &[Word], value: &mut T) -> Outcome {
        let number = integer(&words[0]).ok_or("argument couldn't be parsed into an integer")?;
        *value = within(number, self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        display(value)
    }
}

/// A count that is moved to the nearer bound instead of being refused.
pub struct Clamped(pub u64, pub u64);

impl Syntax<u64> for Clamped {
    fn parse(&self, words: &[Word], value: &mut u64) -> Outcome {
        let number: u64 = Integer(0, INT).read(words)?;
        *value = number.clamp(self.0, self.1);
        Ok(())
    }

    fn show(&self, value: &u64) -> Vec<u8> {
        display(value)
    }
}

/// A number of bytes between two bounds, with an optional unit.
pub struct Memory(pub i128, pub i128);

impl Syntax<usize> for Memory {
    fn parse(&self, words: &[Word], value: &mut usize) -> Outcome {
        *value = within(size(&words[0]).ok_or("argument must be a memory value")?, self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &usize) -> Vec<u8> {
        display(value)
    }

    fn lines(&self, value: &usize) -> Lines {
        vec![vec![size_with_unit(*value)]]
    }
}

/// A size, a percentage or `auto`.
pub struct Share(pub Shown);

/// How CONFIG GET gives a limit that was not stated in bytes.
#[derive(PartialEq, Eq)]
pub enum Shown {
    AsGiven,
    /// For a directive that clients expect to be a number.
    InBytes,
}

impl Syntax<SizeLimit> for Share {
    fn parse(&self, words: &[Word], value: &mut SizeLimit) -> Outcome {
        let (bytes, sizing) = match words[0].strip_suffix(b"%").map(integer) {
            _ if words[0].eq_ignore_ascii_case(b"auto") => (0, Sizing::Automatic),
            Some(Some(percent @ 0..=100)) => (0, Sizing::Percent(percent as u8)),
            Some(_) => return Err("percentage argument must be less or equal to 100".into()),
            None => (Memory(0, u64::MAX.into()).read(words)?, Sizing::Bytes),
        };
        *value = SizeLimit { bytes, sizing };
        Ok(())
    }

    fn show(&self, value: &SizeLimit) -> Vec<u8> {
        match value.sizing {
            Sizing::Percent(percent) if self.0 == Shown::AsGiven => format!("{percent}%").into(),
            Sizing::Automatic if self.0 == Shown::AsGiven => "auto".into(),
            _ => display(value.bytes),
        }
    }

    fn lines(&self, value: &SizeLimit) -> Lines {
        vec![vec![match value.sizing {
            Sizing::Automatic => "auto".into(),
            Sizing::Bytes => size_with_unit(value.bytes),
            Sizing::Percent(percent) => format!("{percent}%").into(),
        }]]
    }
}

/// An octal number up to a bound.
pub struct Octal(pub u32);

impl Syntax<u32> for Octal {
    fn parse(&self, words: &[Word], value: &mut u32) -> Outcome {
        let number = i64::from_str_radix(&String::from_utf8_lossy(&words[0]), 8)
            .map_err(|_| "argument couldn't be parsed as an octal number")?;
        *value = within(number.into(), 0, self.0.into())
            .map_err(|_| format!("argument must be between 0 and {:o} inclusive", self.0))?;
        Ok(())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }
}

pub struct OneOf;

impl<T: Named + Default> Syntax<T> for OneOf {
    fn parse(&self, words: &[Word], value: &mut T) -> Outcome {
        let Some((_, found)) =
            T::NAMES.iter().find(|(name, _)| words[0].eq_ignore_ascii_case(name.as_bytes()))
        else {
            let names: Vec<_> = T::NAMES.iter().map(|(name, _)| *name).collect();
            return Err(format!("argument(s) must be one of the following: {}", names.join(", ")));
        };
        *value = *found;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.name().into()
    }
}

pub struct Binary;

impl Syntax<Vec<u8>> for Binary {
    fn parse(&self, words: &[Word], value: &mut Vec<u8>) -> Outcome {
        value.clone_from(&words[0]);
        Ok(())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }
}

pub struct Text;

impl Syntax<String> for Text {
    fn parse(&self, words: &[Word], value: &mut String) -> Outcome {
        let text = str::from_utf8(&words[0]).ok().filter(|text| !text.contains('\0'));
        *value = text.ok_or("argument must be UTF-8 text")?.into();
        Ok(())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        display(value)
    }
}

/// An existing directory, taken relative to the previous value. It is stored as an absolute path, so it
/// means the same after the process has moved there; only the default stays `.`.
pub struct Directory;

impl Syntax<String> for Directory {
    fn parse(&self, words: &[Word], value: &mut String) -> Outcome {
        let given = Text.read(words)?;
        if given.is_empty() {
            return Err("No such file or directory".into());
        }
        if given == "." && !value.starts_with('/') {
            *value = given;
            return Ok(());
        }
        let path = Path::new(value).join(given);
        Text.parse(&[path.into_os_string().into_encoded_bytes()], value)
    }

    fn show(&self, value: &String) -> Vec<u8> {
        match env::current_dir() {
            Ok(path) if value == "." => path.into_os_string().into_encoded_bytes(),
            _ => display(value),
        }
    }

    fn lines(&self, value: &String) -> Lines {
        Text.lines(value)
    }
}

/// A name without a folder, for the directive that it is given.
pub struct FileName(pub &'static str);

impl Syntax<String> for FileName {
    fn parse(&self, words: &[Word], value: &mut String) -> Outcome {
        Text.parse(words, value)?;
        if Path::new(value).file_name() != Some(value.as_ref()) || value.contains('\\') {
            return Err(format!("{} can't be a path, just a filename", self.0));
        }
        Ok(())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        display(value)
    }
}

/// Pairs of `seconds changes`.
pub struct SavePoints;

impl Syntax<Vec<SavePoint>> for SavePoints {
    const TAKES_LIST: bool = true;

    fn parse(&self, words: &[Word], value: &mut Vec<SavePoint>) -> Outcome {
        let count = |word: Option<&Word>| integer(word?)?.try_into().ok();
        let point =
            |pair: &[Word]| Some(SavePoint { seconds: count(pair.first())?, changes: count(pair.get(1))? });
        *value = words.chunks(2).map(point).collect::<Option<_>>().ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn show(&self, value: &Vec<SavePoint>) -> Vec<u8> {
        let pairs: Vec<_> =
            value.iter().map(|point| format!("{} {}", point.seconds, point.changes)).collect();
        pairs.join(" ").into()
    }
}

pub struct Addresses;

impl Syntax<Vec<String>> for Addresses {
    const TAKES_LIST: bool = true;

    fn parse(&self, words: &[Word], value: &mut Vec<String>) -> Outcome {
        if words.len() > 16 {
            return Err("Too many bind addresses specified.".into());
        }
        if !words.iter().all(|word| is_plain(word)) {
            return Err("Invalid bind address.".into());
        }
        *value = words.iter().map(|word| String::from_utf8_lossy(word).into()).collect();
        Ok(())
    }

    fn show(&self, value: &Vec<String>) -> Vec<u8> {
        value.join(" ").into()
    }
}

pub struct Shutdowns;

impl Syntax<ShutdownOptions> for Shutdowns {
    const TAKES_LIST: bool = true;

    fn parse(&self, words: &[Word], value: &mut ShutdownOptions) -> Outcome {
        let option = |word: &Word| match str::from_utf8(word).ok()?.to_ascii_uppercase().as_str() {
            "DEFAULT" => Some(ShutdownOptions::empty()),
            name => ShutdownOptions::from_name(name),
        };
        let options = words.iter().map(option).collect::<Option<ShutdownOptions>>();
        *value =
            options.ok_or("argument(s) must be one of the following: default, save, nosave, now, force")?;
        if value.contains(ShutdownOptions::SAVE | ShutdownOptions::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        Ok(())
    }

    fn show(&self, value: &ShutdownOptions) -> Vec<u8> {
        let names: Vec<_> = value.iter_names().map(|(name, _)| name.to_ascii_lowercase()).collect();
        if names.is_empty() { "default".into() } else { names.join(" ").into() }
    }
}

pub struct Events;

impl Syntax<EventClasses> for Events {
    fn parse(&self, words: &[Word], value: &mut EventClasses) -> Outcome {
        let class = |letter: &u8| EventClasses::LETTERS.iter().find(|row| row.0 == *letter).map(|row| row.1);
        let classes: Option<EventClasses> = words[0].iter().map(class).collect();
        *value = classes.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'.")?;
        Ok(())
    }

    /// Redis leaves `n`, `o` and `c` out after `A`, although `A` does not imply them.
    fn show(&self, value: &EventClasses) -> Vec<u8> {
        if value.contains(EventClasses::USUAL) {
            *value - EventClasses::NEW - EventClasses::REPLACEMENTS
        } else {
            *value
        }
        .letters()
    }

    fn lines(&self, value: &EventClasses) -> Lines {
        vec![vec![value.letters()]]
    }
}

/// Groups of `class hard soft seconds`. Classes that are not named keep their limits.
pub struct Limits;

impl Syntax<OutputLimits> for Limits {
    const TAKES_LIST: bool = true;

    fn parse(&self, words: &[Word], value: &mut OutputLimits) -> Outcome {
        let (groups, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut value.normal,
                b"replica" | b"slave" => &mut value.replica,
                b"pubsub" => &mut value.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            *limit = output_limit(hard, soft, seconds)
                .ok_or("Error in hard, soft or soft_seconds setting in buffer limit configuration.")?;
        }
        Ok(())
    }

    fn show(&self, value: &OutputLimits) -> Vec<u8> {
        limit_lines(value, "slave", display).concat().join(&b' ')
    }

    fn lines(&self, value: &OutputLimits) -> Lines {
        limit_lines(value, "replica", size_with_unit)
    }
}

fn output_limit(hard: &[u8], soft: &[u8], seconds: &[u8]) -> Option<OutputLimit> {
    Some(OutputLimit {
        hard: size(hard)?.try_into().ok()?,
        soft: size(soft)?.try_into().ok()?,
        soft_seconds: integer(seconds)?.try_into().ok()?,
    })
}

fn limit_lines(limits: &OutputLimits, replica: &str, size: fn(usize) -> Word) -> Lines {
    [("normal", limits.normal), (replica, limits.replica), ("pubsub", limits.pubsub)]
        .map(|(class, limit)| {
            vec![class.into(), size(limit.hard), size(limit.soft), display(limit.soft_seconds)]
        })
        .into()
}

pub struct Percentiles;

impl Syntax<Vec<f64>> for Percentiles {
    const TAKES_LIST: bool = true;

    fn parse(&self, words: &[Word], value: &mut Vec<f64>) -> Outcome {
        let percentile = |word: &Word| match String::from_utf8_lossy(word).parse::<f64>() {
            Ok(number) if (0.0..=100.0).contains(&number) => Ok(number),
            Ok(number) if !number.is_nan() => {
                Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]")
            }
            _ => Err("Invalid latency-tracking-info-percentiles parameters"),
        };
        *value = words.iter().map(percentile).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn show(&self, value: &Vec<f64>) -> Vec<u8> {
        value.iter().map(display).collect::<Vec<_>>().join(&b' ')
    }
}
