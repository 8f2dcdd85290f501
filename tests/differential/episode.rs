//! A run of steps from empty servers, with the two kept in step.

use std::collections::BTreeSet;

use rand::RngExt;

use crate::allowances::{agree, events_agree, refuses_an_empty_weight, same_data};
use crate::families::{Dialect, Family, KEYS};
use crate::node::Node;
use crate::step::Step;
use crate::support::{Server, Value};
use crate::vocabulary::Source;

const OPENING_STEPS: usize = 6;
const STEPS_BETWEEN_AUDITS: u64 = 25;
const STEPS_REPORTED: usize = 6;

pub struct Difference {
    /// Differences with the same topic are reported once.
    pub topic: String,
    pub report: String,
}

pub struct Episode<'a> {
    /// Mayfly and the reference.
    nodes: [Node; 2],
    family: &'a Family,
    source: Source,
    /// Before each step, Mayfly compresses all that it can.
    compresses: bool,
    history: Vec<String>,
    differences: Vec<Difference>,
}

impl<'a> Episode<'a> {
    pub fn new(servers: [&Server; 2], family: &'a Family, seed: u64) -> Self {
        let mut source = Source::new(seed);
        let (resp3, small_thresholds) = source.rng.random();
        let events = if family.dialect == Dialect::Valkey { "KEAn" } else { "KEAnocSTIV" };
        let nodes = servers.map(|server| Node::new(server, resp3, small_thresholds, events));
        Self { nodes, family, source, compresses: false, history: Vec::new(), differences: Vec::new() }
    }

    pub fn compressing(self, compresses: bool) -> Self {
        Self { compresses, ..self }
    }

    pub fn run(mut self, steps: u64) -> Vec<Difference> {
        for family in [&KEYS, self.family] {
            for _ in 0..OPENING_STEPS {
                let step = Step::plain(&family.builders(), &mut self.source);
                self.take(&step);
            }
        }
        for number in 1..=steps {
            let step = Step::random(self.family, &mut self.source);
            self.take(&step);
            if number % STEPS_BETWEEN_AUDITS == 0 || number == steps {
                self.audit(true);
            }
        }
        self.differences
    }

    fn take(&mut self, step: &Step) {
        if self.compresses {
            self.nodes[0].compress_all();
        }
        self.history.push(step.describe());
        let [mine, theirs] = self.nodes.each_mut().map(|node| step.attribute(node.run(step)));
        let events = self.nodes.each_mut().map(Node::events);
        let name = step.commands[0].name();
        if refuses_an_empty_weight(&theirs, &mut self.nodes[1]) {
            return self.audit(false);
        }
        let known = self.differences.len();
        for (index, (command, reply)) in mine.iter().enumerate() {
            let theirs = theirs.get(index).map(|(_, reply)| reply);
            if !theirs.is_some_and(|theirs| agree(self.family.dialect, command, reply, theirs)) {
                self.report(format!("{} reply", command.name()), None, [Some(reply), theirs].map(show));
                break;
            }
        }
        if self.differences.len() == known && !events_agree(self.family.dialect, step, &events) {
            self.report(format!("{name} events"), None, events.map(|events| events.join(", ")));
        }
        // SPOP takes other members from each server.
        if name == "SPOP" || self.differences.len() > known {
            self.audit(false);
        }
    }

    /// Deletes each key on which the servers differ, which puts them in step again.
    fn audit(&mut self, must_match: bool) {
        let data = self.nodes.each_mut().map(Node::data);
        for place in data.iter().flat_map(|data| data.keys()).collect::<BTreeSet<_>>() {
            let [mine, theirs] = data.each_ref().map(|data| data.get(place).map_or(&[][..], |all| all));
            if same_data(self.family.dialect, mine, theirs) {
                continue;
            }
            if must_match {
                let shown = [mine, theirs]
                    .map(|all| format!("{:?}", all.iter().map(|(_, reply)| reply).collect::<Vec<_>>()));
                let key = place.1.escape_ascii().to_string();
                self.report(format!("{} data", self.family.name), Some(&key), shown);
            }
            self.nodes.iter_mut().for_each(|node| node.delete(place));
        }
        self.nodes.iter_mut().for_each(|node| drop(node.events()));
    }

    /// Shows the last steps, or the last that name `key`.
    fn report(&mut self, topic: String, key: Option<&str>, [mine, theirs]: [String; 2]) {
        let relevant: Vec<_> =
            self.history.iter().filter(|step| key.is_none_or(|key| step.contains(key))).collect();
        let shown = if key.is_some() { STEPS_REPORTED } else { 1 };
        let steps: String = relevant[relevant.len().saturating_sub(shown)..]
            .iter()
            .map(|step| format!("  > {step}\n"))
            .collect();
        let number = self.history.len();
        let report = format!("step {number}\n{steps}  mayfly    {mine}\n  reference {theirs}");
        self.differences.push(Difference { topic, report });
    }
}

fn show(reply: Option<&Value>) -> String {
    reply.map_or("no reply".into(), |reply| format!("{reply:?}"))
}
