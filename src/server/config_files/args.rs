//! The command line, as `redis-server` reads it.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::path::Path;

use super::Config;
use super::environment::Variables;
use super::image::{self, Image};
use super::load::Loader;
use crate::config::error::{ConfigError, Origin};
use crate::config::syntax::Word;
use crate::words;

pub fn load(
    file: Option<&OsStr>,
    overrides: &[OsString],
    stdin: impl Read,
    variables: Variables,
) -> Result<Config, ConfigError> {
    let mut arguments: Vec<&[u8]> = overrides.iter().map(|argument| argument.as_encoded_bytes()).collect();
    let mut use_stdin = arguments.pop_if(|last| *last == b"-").is_some();
    if arguments.first().is_some_and(|first| *first == b"-") {
        arguments.remove(0);
        use_stdin = true;
    }
    let flags = group(&arguments, &Origin::CommandLine)?;

    let mut loader = Loader::default();
    let image = Image::new(&variables);
    image.set_defaults(&mut loader)?;
    match file {
        Some(file) if file == "-" => use_stdin = true,
        Some(file) => loader.read_main_file(Path::new(file))?,
        None => {}
    }
    if use_stdin {
        loader.read_stream(stdin, Path::new("standard input"), &Origin::CommandLine)?;
    }
    let passwords = image.set_passwords(&mut loader)?;
    loader.read_environment(variables)?;
    for (variable, arguments) in image.extra_arguments()? {
        let origin = Origin::Variable(variable);
        for (name, values) in group(&arguments.iter().map(Vec::as_slice).collect::<Vec<_>>(), &origin)? {
            loader.apply(&name, &values, &origin)?;
        }
    }
    for (name, values) in flags {
        loader.apply(&name, &values, &Origin::CommandLine)?;
    }
    let mut config = loader.finish()?;
    image::insist_on(&passwords, &mut config.settings)?;
    Ok(config)
}

/// Each flag's name and values. A flag's first value may itself start with `--`, as a password might.
fn group(arguments: &[&[u8]], origin: &Origin) -> Result<Vec<(Word, Vec<Word>)>, ConfigError> {
    let mut flags = Vec::new();
    let mut arguments = arguments.iter().peekable();
    while let Some(argument) = arguments.next() {
        let (name, mut values) = split_flag(argument).map_err(|cause| origin.error(cause))?;
        let may_be_bare = name.eq_ignore_ascii_case(b"save");
        while let Some(value) =
            arguments.next_if(|next| !next.starts_with(b"--") || values.is_empty() && !may_be_bare)
        {
            values.push(value.to_vec());
        }
        if may_be_bare && values.is_empty() {
            values.push(Word::new());
        }
        flags.push((name, values));
    }
    Ok(flags)
}

/// Reads `--name`, `--name=value` or `--name value ...` given as one argument.
fn split_flag(argument: &[u8]) -> Result<(Word, Vec<Word>), &'static str> {
    let flag =
        argument.strip_prefix(b"--").ok_or("expected --directive; only the first argument can be a file")?;
    let length = flag.iter().take_while(|&&byte| byte != b'=' && !byte.is_ascii_whitespace()).count();
    let values = match &flag[length..] {
        [b'=', value @ ..] => vec![value.to_vec()],
        rest => words::split(rest).ok_or("unbalanced quotes")?,
    };
    Ok((flag[..length].to_vec(), values))
}
