//! Changing profile keys while the drive runs.

use std::ops::Range;

use crate::firmware::Firmware;
use crate::profile::{Error, Profile};

impl Firmware {
    /// Changes profile keys while the drive runs: all of them, or none if one is refused.
    pub fn set(&mut self, settings: &[(String, String)]) -> Result<(), Error> {
        let profile = self.profile.with_live(settings)?;
        self.flash.retime(&profile.flash).expect("the profile is valid");
        if self.names(settings).any(|name| name.starts_with("interrupts.")) {
            self.retune(0..profile.vectors().into(), settings);
        }
        if profile.arbitration != self.profile.arbitration {
            self.controllers.iter_mut().for_each(|controller| controller.follow_policy(&profile));
            self.gate.follow(&profile);
        }
        if self.names(settings).any(|name| name == "faults.rules") {
            self.faults.load(&profile.faults);
        }
        self.profile = profile;
        Ok(())
    }

    /// Changes `interrupts.*` keys for one vector of each controller, until that is next reset.
    pub fn set_vector(&mut self, vector: u16, settings: &[(String, String)]) -> Result<(), Error> {
        self.profile.with_live(settings)?;
        if let Some(name) = self.names(settings).find(|name| !name.starts_with("interrupts.")) {
            return Err(Error(format!("{name} belongs to the whole drive, not to a vector")));
        }
        if vector >= self.profile.vectors() {
            let last = self.profile.vectors() - 1;
            return Err(Error(format!("there is no vector {vector}; the last is {last}")));
        }
        self.retune(usize::from(vector)..usize::from(vector) + 1, settings);
        Ok(())
    }

    fn names<'a>(
        &'a self,
        settings: &'a [(String, String)],
    ) -> impl Iterator<Item = &'static str> + 'a {
        settings.iter().filter_map(|(key, _)| Some(self.profile.get(key).ok()?.0))
    }

    /// Each vector keeps what the settings do not name.
    fn retune(&mut self, vectors: Range<usize>, settings: &[(String, String)]) {
        for controller in &mut self.controllers {
            for number in vectors.clone() {
                let interrupts = controller.interrupts.vectors[number].settings;
                let own = Profile { interrupts, ..self.profile.clone() }.with_live(settings);
                controller.interrupts.retune(
                    number,
                    own.expect("they were checked").interrupts,
                    self.now,
                );
            }
        }
    }
}
