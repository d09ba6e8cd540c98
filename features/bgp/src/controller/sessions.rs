//! The BGP sessions that can be grafted. A gateway's file says what a session is, and the controller
//! says where it runs.

use easy_ext::ext;
use segue_api::Name;
use segue_controller::fleet::{Fleet, Key};

use super::{KEY_PREFIX, Own, SessionRecord, grafts::GraftSteps};
use crate::{
    api::{Assignment, Declared, MAX_RULES, MAX_SESSIONS, Session, SessionStatus},
    messages::ToGateway,
};

/// As any gateway's file is. A longer one might not fit the store.
fn is_within_limits(session: &Session) -> bool {
    session.addresses().len() <= 2
        && session.password.as_ref().is_none_or(|password| password.len() <= 256)
        && session.import.iter().chain(&session.export).all(|rules| rules.len() <= MAX_RULES)
}

#[ext(SessionRegister)]
pub impl Fleet {
    fn sessions(&self) -> Vec<SessionStatus> {
        let status =
            |SessionRecord { session, gateway, configured_on, .. }: &SessionRecord| SessionStatus {
                name: session.name.clone(),
                peer: session.peer,
                peer_asn: session.peer_asn,
                gateway: gateway.clone(),
                configured_on: configured_on.clone(),
            };
        self.own().sessions.values().map(status).collect()
    }

    fn declare_sessions(&mut self, gateway: &Name, mut declared: Declared) {
        if !self.gateways.contains(gateway) {
            return;
        }
        declared.sessions.retain(|session| session.mac().is_some() && is_within_limits(session));
        declared.sessions.truncate(MAX_SESSIONS);
        declared.fixed.truncate(MAX_SESSIONS);
        self.own_mut().declared.insert(gateway.clone(), declared.clone());
        self.update_sessions();
        for session in declared.sessions {
            if self
                .own()
                .sessions
                .get(&session.name)
                .is_none_or(|it| it.graft.is_none() && it.session != session)
            {
                tracing::warn!(%gateway, session = %session.name, "not used: a session of another gateway has its name, address or MAC");
            }
        }
    }

    /// Draws the consequences of any change, and tells the gateways theirs.
    fn update_sessions(&mut self) {
        for name in self.own().sessions.keys().cloned().collect::<Vec<_>>() {
            self.change_session(&name, |fleet, mut record| {
                while fleet.advance_graft(&mut record) {}
                if record.graft.is_some() { Some(record) } else { fleet.follow_files(record) }
            });
        }
        let declared = self.gateways.iter().flat_map(|gateway| {
            self.own()
                .declared
                .get(gateway)
                .into_iter()
                .flat_map(|it| &it.sessions)
                .map(move |session| (gateway.clone(), session.clone()))
        });
        for (gateway, session) in declared.collect::<Vec<_>>() {
            if !self.own().sessions.contains_key(&session.name) && self.is_free(&session) {
                let (name, configured_on) = (session.name.clone(), Some(gateway.clone()));
                self.own_mut().sessions.insert(
                    name.clone(),
                    SessionRecord { session, gateway, configured_on, graft: None },
                );
                self.store_session(&name);
            }
        }
        for gateway in self.gateways.clone() {
            let parts = self.own().sessions.values().filter_map(|record| {
                Some(Assignment {
                    desired: record.desired(&gateway)?,
                    session: record.session.clone(),
                })
            });
            let sessions: Vec<_> = parts.collect();
            let told = self.own_mut().assigned.insert(gateway.clone(), sessions.clone());
            if told.as_ref() != Some(&sessions) {
                self.send(&gateway, ToGateway::Sessions { sessions });
            }
        }
    }

    /// Without a record from `change`, the session is removed.
    fn change_session(
        &mut self,
        name: &Name,
        change: impl FnOnce(&mut Self, SessionRecord) -> Option<SessionRecord>,
    ) {
        let Some(before) = self.own_mut().sessions.remove(name) else { return };
        let after = change(self, before.clone());
        if after.as_ref() != Some(&before) {
            self.store_session(name);
        }
        self.own_mut().sessions.extend(after.map(|record| (name.clone(), record)));
    }

    /// A new revision has it stored before any gateway hears of it.
    fn store_session(&mut self, name: &Name) {
        self.dirty.insert(Key::AfterVms(format!("{KEY_PREFIX}{name}")));
        self.next_revision();
    }

    fn is_free(&self, session: &Session) -> bool {
        self.own().sessions.values().all(|other| !other.session.collides(session))
    }

    /// A session outlives the gateway whose file has it, if it runs on another. It is removed with
    /// the last file that had it.
    fn follow_files(&self, mut record: SessionRecord) -> Option<SessionRecord> {
        let name = record.session.name.clone();
        let in_file_of = |gateway: &Name| {
            self.own().declared.get(gateway)?.sessions.iter().find(|it| it.name == name)
        };
        let home = record.configured_on.take().filter(|home| self.members.contains_key(home));
        let is_dropped = home.as_ref().is_some_and(|home| {
            self.own().declared.contains_key(home) && in_file_of(home).is_none()
        });
        let another =
            || self.gateways.iter().find(|gateway| in_file_of(gateway).is_some()).cloned();
        record.configured_on = home.filter(|_| !is_dropped).or_else(another);
        match record.configured_on.as_ref().map(in_file_of) {
            Some(Some(session)) if self.is_free(session) => record.session = session.clone(),
            None if is_dropped => return None,
            _ => {}
        }
        if !self.members.contains_key(&record.gateway) {
            record.gateway = record.configured_on.clone()?;
        }
        Some(record)
    }
}
