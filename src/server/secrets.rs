//! Picks up a changed password file or certificate, as when Kubernetes rotates a Secret.
//!
//! It polls, because a Secret is replaced by swapping a link further up the path, which a watch on the file misses.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::{config_files, tls};
use crate::config::Settings;
use crate::engine::Engine;

/// Changes whenever a file is written or replaced.
#[derive(PartialEq, Eq)]
struct Stamp {
    inode: (u64, u64),
    len: u64,
    changed: (i64, i64),
}

/// None for a file that is missing. Nor has a pipe one, as it can be read only once.
fn stamp(path: &Path) -> Option<Stamp> {
    let file = fs::metadata(path).ok().filter(|file| file.is_file() || file.is_dir())?;
    Some(Stamp {
        inode: (file.dev(), file.ino()),
        len: file.len(),
        changed: (file.ctime(), file.ctime_nsec()),
    })
}

fn certificate_stamps(settings: &Settings) -> Vec<Option<Stamp>> {
    let files = [
        &settings.tls_cert_file,
        &settings.tls_key_file,
        &settings.tls_client_cert_file,
        &settings.tls_client_key_file,
        &settings.tls_ca_cert_file,
        &settings.tls_ca_cert_dir,
    ];
    let folder = Path::new(&settings.dir);
    files.into_iter().filter(|name| !name.is_empty()).map(|name| stamp(&folder.join(name))).collect()
}

pub struct Secrets {
    /// Of the files that are in use.
    certificates: Vec<Option<Stamp>>,
    password_error: Option<String>,
    certificate_error: Option<String>,
}

impl Secrets {
    /// Must come before the certificates are read, so that no change is missed.
    pub fn new(settings: &Settings) -> Self {
        Self { certificates: certificate_stamps(settings), password_error: None, certificate_error: None }
    }

    /// Puts in force whatever has changed. What does not work leaves the old secret, and is tried again next time.
    pub fn refresh(&mut self, engine: &mut Engine) {
        let outcome = refresh_password(engine);
        warn_once(&mut self.password_error, outcome, "password");
        let outcome = self.refresh_certificates(engine);
        warn_once(&mut self.certificate_error, outcome, "certificates");
    }

    fn refresh_certificates(&mut self, engine: &mut Engine) -> Result<(), String> {
        let stamps = certificate_stamps(&engine.cx.settings);
        if stamps == self.certificates {
            return Ok(());
        }
        if stamps.contains(&None) {
            return Err("one of the tls-* files is missing, or is not a regular file".into());
        }
        let mut settings = engine.cx.settings.clone();
        settings.tls_revision += 1;
        // A trial, since applying the settings would log its failure every time.
        tls::Configs::load(&settings).map_err(|error| error.to_string())?;
        engine.host.apply_settings(&engine.cx.settings, &settings).map_err(|error| error.to_string())?;
        engine.cx.settings.tls_revision = settings.tls_revision;
        self.certificates = stamps;
        tracing::info!("The TLS files have changed, and new connections use them");
        Ok(())
    }
}

fn refresh_password(engine: &mut Engine) -> Result<(), String> {
    let old = &engine.cx.settings;
    if old.requirepass_file.is_empty() || !Path::new(&old.dir).join(&old.requirepass_file).is_file() {
        return Ok(());
    }
    let password = config_files::password_in_file(old).map_err(|error| error.to_string())?;
    if password == old.requirepass {
        return Ok(());
    }
    if !engine.acl.is_default_password(&old.requirepass) {
        return Err("requirepass-file has changed, but the user 'default' has rules of its own".into());
    }
    let mut settings = old.clone();
    // Servers that share a password rotate it together, and a replica has to get back in afterwards.
    if settings.masterauth == settings.requirepass && settings.masteruser.is_empty() {
        settings.masterauth.clone_from(&password);
        settings.outside_secrets.insert("masterauth", vec![vec![password.clone()]]);
    }
    settings.outside_secrets.insert("requirepass", vec![vec![password.clone()]]);
    settings.requirepass = password;
    engine.configure(settings);
    engine.refresh_checks();
    tracing::info!("requirepass-file has changed, and new logins need the new password");
    Ok(())
}

fn warn_once(last: &mut Option<String>, outcome: Result<(), String>, what: &str) {
    let error = outcome.err();
    if let Some(error) = error.as_ref().filter(|_| error != *last) {
        tracing::warn!("Keeping the old {what}: {error}");
    }
    *last = error;
}
