//! Finds sibling modules that import each other, directly or by way of other siblings.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::modules::{Modules, Segments};

enum Meaning {
    Module(Segments),
    Item,
}

/// Follows one path through imports and re-exports.
struct Walk<'a> {
    modules: &'a Modules,
    /// The modules that the path has led into.
    entered: Vec<Segments>,
    /// The lookups under way, since globs may import each other.
    open: Vec<(Segments, String)>,
}

impl Walk<'_> {
    /// `None` for what is not of this crate, such as a local variable.
    fn resolve(&mut self, from: &[String], path: &[String]) -> Option<Meaning> {
        let mut module = from.to_vec();
        for name in path {
            match name.as_str() {
                "crate" => module.clear(),
                "super" => _ = module.pop(),
                "self" => {}
                _ => match self.look_up(&module, name)? {
                    Meaning::Module(inner) => module = inner,
                    Meaning::Item => return Some(Meaning::Item),
                },
            }
        }
        Some(Meaning::Module(module))
    }

    fn look_up(&mut self, place: &[String], name: &str) -> Option<Meaning> {
        let (module, lookup) = (&self.modules[place], (place.to_vec(), name.to_owned()));
        let child = [place, &[name.to_owned()]].concat();
        if self.modules.contains_key(&child) {
            self.entered.push(child.clone());
            return Some(Meaning::Module(child));
        }
        if self.open.contains(&lookup) {
            return None;
        }
        self.open.push(lookup);
        let meaning = match module.imports.get(name) {
            Some(path) => self.resolve(place, path),
            None if module.defined.contains(name) => Some(Meaning::Item),
            None => (module.globs.iter()).find_map(|glob| self.look_through(place, glob, name)),
        };
        self.open.pop();
        meaning
    }

    fn look_through(&mut self, place: &[String], glob: &[String], name: &str) -> Option<Meaning> {
        let before = self.entered.len();
        let meaning = match self.resolve(place, glob) {
            Some(Meaning::Module(source)) => self.look_up(&source, name),
            _ => None,
        };
        if meaning.is_none() {
            self.entered.truncate(before);
        }
        meaning
    }
}

/// For each module, the siblings that it or anything inside it imports, with one example.
type Imports = BTreeMap<Segments, BTreeMap<Segments, String>>;

fn imports_among_siblings(modules: &Modules) -> Imports {
    let mut imports = Imports::new();
    for (from, module) in modules {
        for path in &module.named {
            let (entered, open) = Default::default();
            let mut walk = Walk {
                modules,
                entered,
                open,
            };
            // A lone name that spells a module is a variable.
            if matches!(walk.resolve(from, path), Some(Meaning::Module(_))) && path.len() == 1 {
                continue;
            }
            for to in walk.entered {
                if let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) {
                    let example = format!("{} names {}", from.join("::"), path.join("::"));
                    let siblings = imports.entry(from[..=fork].to_vec()).or_default();
                    siblings.entry(to[..=fork].to_vec()).or_insert(example);
                }
            }
        }
    }
    imports
}

/// The modules of the shortest circle through `start`, which comes first and last.
fn shortest_circle<'a>(imports: &'a Imports, start: &'a Segments) -> Option<Vec<&'a Segments>> {
    let (mut routes, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(route) = routes.pop_front() {
        let siblings = imports.get(route[route.len() - 1]);
        for next in siblings.into_iter().flat_map(BTreeMap::keys) {
            let longer = [&route[..], &[next]].concat();
            if next == start {
                return Some(longer);
            } else if seen.insert(next) {
                routes.push_back(longer);
            }
        }
    }
    None
}

/// A line for each circle, with the import behind each of its steps.
pub fn find(modules: &Modules) -> Vec<String> {
    let imports = imports_among_siblings(modules);
    let mut known = BTreeSet::new();
    let circles = imports
        .keys()
        .filter_map(|it| shortest_circle(&imports, it));
    circles
        .filter(|circle| known.insert(BTreeSet::from_iter(circle.clone())))
        .map(|circle| {
            let steps = circle
                .windows(2)
                .map(|pair| imports[pair[0]][pair[1]].as_str());
            steps.collect::<Vec<_>>().join(", ")
        })
        .collect()
}
