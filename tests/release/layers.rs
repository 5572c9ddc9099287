//! No import in `src` points up a layer or closes a cycle.
//!
//! A name counts for the module that defines it, wherever it is exported again. A module and those
//! inside it may name each other, so the graph is that between siblings, at every depth.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use test_support::root;

use crate::install::files;

/// Each module's children, lowest layer first. Those that share a layer may import each other one way.
const LAYERS: [(&str, &[&str]); 2] = [
    (
        "",
        &["offset shape sync", "core", "error", "segment settings", "generation", "heap", "global services"],
    ),
    (
        "core",
        &[
            "error format in_place platform",
            "store",
            "intents sizes",
            "tree",
            "spans processes",
            "cache",
            "owners",
            "sharing",
            "recovery",
            "inspect",
            "allocate bundles context free grow out_of_memory request resize trim upgrade values",
        ],
    ),
];

/// The segments of a path, from the crate's root.
type Path = Vec<String>;

/// The code of each module, without its comments.
struct Sources(BTreeMap<Path, String>);

/// The paths that a path or a tree of imports at the start of `text` names, and the text after it.
fn expand<'a>(mut prefix: Path, text: &'a str, paths: &mut Vec<Path>) -> &'a str {
    let text = text.trim_start();
    if let Some(mut rest) = text.strip_prefix('{') {
        loop {
            rest = expand(prefix.clone(), rest, paths);
            let (item_end, after) = rest.split_at(rest.find([',', '}']).expect("the braces close") + 1);
            if item_end.ends_with('}') {
                return after;
            }
            rest = after;
        }
    }
    let (word, rest) = text.split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(0));
    match word {
        "" => return rest,
        "crate" => prefix.clear(),
        "super" => _ = prefix.pop(),
        "self" => {}
        _ => prefix.push(word.into()),
    }
    match rest.strip_prefix("::") {
        Some(rest) => expand(prefix, rest, paths),
        None => {
            paths.push(prefix);
            rest
        }
    }
}

impl Sources {
    fn new(files: impl IntoIterator<Item = (String, String)>) -> Self {
        let modules = files.into_iter().map(|(name, text)| {
            let segments = name.trim_end_matches(".rs").split('/');
            let module = segments.filter(|&name| name != "mod" && name != "lib").map(String::from).collect();
            (module, text.lines().filter_map(|line| line.split("//").next()).collect::<Vec<_>>().join("\n"))
        });
        Self(modules.collect())
    }

    /// The paths in `module` that start with `crate` or `super`. Macros expand in their users' crates.
    fn imports(&self, module: &Path) -> Vec<Path> {
        let (code, mut paths) = (&self.0[module], Vec::new());
        for (at, _) in code.match_indices("crate::").chain(code.match_indices("super::")) {
            if !code[..at].ends_with(['$', ':']) {
                expand(module.clone(), &code[at..], &mut paths);
            }
        }
        paths
    }

    /// The module that defines what `path` names.
    fn resolve(&self, path: &[String]) -> Path {
        let depth = (0..=path.len()).rfind(|&depth| self.0.contains_key(&path[..depth])).unwrap_or(0);
        let (module, mut used) = (path[..depth].to_vec(), Vec::new());
        let Some((name, code)) = path.get(depth).zip(self.0.get(&module)) else { return module };
        for (at, keyword) in code.match_indices("use ") {
            expand(module.clone(), &code[at + keyword.len()..], &mut used);
        }
        let origin = used.iter().find(|used| used.last() == Some(name) && self.0.contains_key(&used[..1]));
        match origin.filter(|origin| !origin.starts_with(&module) || self.0.contains_key(&origin[..=depth])) {
            Some(origin) if origin != path => self.resolve(origin),
            _ => module,
        }
    }

    /// Pairs of sibling modules of which the first imports from the second, each with a file that does.
    fn edges(&self) -> BTreeMap<(Path, Path), String> {
        let mut edges = BTreeMap::new();
        for from in self.0.keys() {
            for to in self.imports(from).iter().map(|path| self.resolve(path)) {
                if let Some(depth) = from.iter().zip(&to).position(|(one, other)| one != other) {
                    edges.insert((from[..=depth].to_vec(), to[..=depth].to_vec()), from.join("::"));
                }
            }
        }
        edges
    }

    fn faults(&self) -> Vec<String> {
        let (edges, mut faults) = (self.edges(), Vec::new());
        for ((from, to), importer) in &edges {
            if layer(from) < layer(to) {
                faults.push(format!("{importer} imports from {}, which lies above it", to.join("::")));
            }
            let (mut seen, mut next) = (BTreeSet::new(), vec![to]);
            while let Some(module) = next.pop() {
                if seen.insert(module) {
                    next.extend(edges.keys().filter(|(from, _)| from == module).map(|(_, to)| to));
                }
            }
            if seen.contains(from) {
                faults.push(format!("{importer} imports from {}, which closes a cycle", to.join("::")));
            }
        }
        faults
    }
}

/// The height of a module among its siblings, if they are layered.
fn layer(module: &Path) -> Option<usize> {
    let (name, parent) = module.split_last()?;
    let (_, layers) = LAYERS.iter().find(|(of, _)| *of == parent.join("::"))?;
    let layer = layers.iter().position(|layer| layer.split(' ').any(|member| member == name));
    Some(layer.unwrap_or_else(|| panic!("{} has no place in LAYERS", module.join("::"))))
}

#[test]
fn imports_point_down_and_form_no_cycle() {
    let folder = root().join("src");
    let names = files(&folder).into_iter().filter(|name| name.ends_with(".rs"));
    let sources =
        Sources::new(names.map(|name| (name.clone(), fs::read_to_string(folder.join(name)).unwrap())));
    assert!(sources.edges().len() > 50, "the imports were not found");
    let faults = sources.faults();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn faults_are_found_through_exports() {
    let files = [
        ("lib.rs", "pub use heap::Heap;"),
        ("error.rs", "use crate::{Heap, heap::open};"),
        ("heap/mod.rs", "pub use open::{Heap};"),
        ("heap/open.rs", "use super::options::Options;"),
        ("heap/options.rs", "fn open() -> crate::Heap {} // crate::error"),
    ];
    let sources = Sources::new(files.map(|(name, text)| (name.into(), text.into())));
    let expected = [
        "error imports from heap, which lies above it",
        "heap::open imports from heap::options, which closes a cycle",
        "heap::options imports from heap::open, which closes a cycle",
    ];
    assert_eq!(sources.faults(), expected);
}
