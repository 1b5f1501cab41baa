//! Keeps the tree readable from the top down: layers import only from those below them, no files
//! import each other, and none grows too long. The layers' order is read from the table in `src/lib.rs`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;

use syn::visit::{self, Visit};

/// A path from the crate's root, such as `["cache", "table", "Item"]`.
type Name = Vec<String>;

/// These exist for tests and benchmarks, which may reach anywhere.
const TEST_MODULES: [&str; 7] =
    ["tests", "density_tests", "model", "simulation", "internals", "testbed", "fake"];

/// What one source file declares and mentions, outside its tests.
#[derive(Default)]
struct Module {
    name: Name,
    defines: BTreeSet<String>,
    /// The types that it has an `impl` block for.
    extends: BTreeSet<String>,
    imports: Vec<Name>,
    re_exports: Vec<Name>,
}

fn is_for_tests(attributes: &[syn::Attribute]) -> bool {
    let mut lists = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
    lists.any(|list| list.path.is_ident("cfg") && list.tokens.to_string().contains("test"))
}

fn flatten(tree: &syn::UseTree, prefix: &[String]) -> Vec<Name> {
    let with = |last: String| [prefix, &[last]].concat();
    match tree {
        syn::UseTree::Path(path) => flatten(&path.tree, &with(path.ident.to_string())),
        syn::UseTree::Name(name) => vec![with(name.ident.to_string())],
        syn::UseTree::Rename(rename) => vec![with(rename.ident.to_string())],
        syn::UseTree::Glob(_) => vec![with("*".into())],
        syn::UseTree::Group(group) => group.items.iter().flat_map(|tree| flatten(tree, prefix)).collect(),
    }
}

impl Module {
    /// Another crate's path comes out as one within this module, and so counts for nothing.
    fn absolute(&self, path: impl IntoIterator<Item = String>) -> Name {
        let mut name = self.name.clone();
        for segment in path {
            match segment.as_str() {
                "crate" => name.clear(),
                "super" => name.truncate(name.len() - 1),
                "self" => {}
                _ => name.push(segment),
            }
        }
        name
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &syn::Item) {
        match item {
            syn::Item::Mod(item) if is_for_tests(&item.attrs) => return,
            syn::Item::Use(item) if is_for_tests(&item.attrs) => return,
            syn::Item::Use(item) => {
                let names: Vec<_> =
                    flatten(&item.tree, &[]).into_iter().map(|path| self.absolute(path)).collect();
                match item.vis {
                    syn::Visibility::Inherited => self.imports.extend(names),
                    _ => self.re_exports.extend(names),
                }
            }
            syn::Item::Struct(syn::ItemStruct { ident, .. })
            | syn::Item::Enum(syn::ItemEnum { ident, .. }) => {
                self.defines.insert(ident.to_string());
            }
            syn::Item::Impl(item) => {
                if let syn::Type::Path(path) = &*item.self_ty {
                    self.extends.extend(path.path.segments.last().map(|last| last.ident.to_string()));
                }
            }
            _ => {}
        }
        visit::visit_item(self, item);
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.imports.push(self.absolute(path.segments.iter().map(|segment| segment.ident.to_string())));
        }
        visit::visit_path(self, path);
    }
}

/// The text of every source file under `src`, by its module's name.
fn sources() -> BTreeMap<Name, String> {
    let mut sources = BTreeMap::new();
    let mut folders = vec![(Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Name::new())];
    while let Some((folder, parent)) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            let stem = path.file_stem().unwrap().to_str().unwrap().to_owned();
            let mut name = parent.clone();
            if stem != "mod" && stem != "lib" {
                name.push(stem);
            }
            if path.is_dir() {
                folders.push((path, name));
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                sources.insert(name, fs::read_to_string(path).unwrap());
            }
        }
    }
    sources
}

struct Tree(BTreeMap<Name, Module>);

impl Tree {
    fn parse(sources: BTreeMap<Name, String>) -> Self {
        let mut modules = BTreeMap::new();
        for (name, text) in sources {
            if name != ["main"] && !name.iter().any(|part| TEST_MODULES.contains(&part.as_str())) {
                let mut module = Module { name: name.clone(), ..Module::default() };
                module.visit_file(&syn::parse_file(&text).unwrap());
                modules.insert(name, module);
            }
        }
        Self(modules)
    }

    /// The file that declares something, found through any re-exports.
    fn home_of(&self, name: &[String]) -> &Module {
        let module = (0..=name.len()).rev().find_map(|len| self.0.get(&name[..len])).unwrap();
        let Some(item) = name.get(module.name.len()) else { return module };
        for export in module.re_exports.iter().filter(|export| *export != name) {
            let (last, source) = export.split_last().unwrap();
            if last == item || last == "*" && self.home_of(source).defines.contains(item) {
                return self.home_of(&[source, std::slice::from_ref(item)].concat());
            }
        }
        module
    }

    /// The other files that a file imports from. One that only continues the `impl` of a type above it is
    /// part of that type's file, which therefore doesn't count.
    fn dependencies(&self, module: &Module) -> BTreeSet<&Name> {
        let homes = module.imports.iter().map(|name| self.home_of(name));
        let is_continued =
            |home: &Module| module.name.starts_with(&home.name) && !module.extends.is_disjoint(&home.defines);
        homes.filter(|home| home.name != module.name && !is_continued(home)).map(|home| &home.name).collect()
    }

    /// Each import that goes from one layer to one that is listed before it.
    fn upward_imports(&self, layers: &[&str]) -> Vec<String> {
        let rank = |name: &Name| {
            let layer = name.first()?;
            Some(
                layers
                    .iter()
                    .position(|listed| listed == layer)
                    .unwrap_or_else(|| panic!("add `{layer}` to the table in src/lib.rs")),
            )
        };
        let mut found = Vec::new();
        for module in self.0.values() {
            for other in self.dependencies(module) {
                if rank(other) < rank(&module.name) {
                    found.push(format!("{} imports {}", module.name.join("::"), other.join("::")));
                }
            }
        }
        found
    }

    /// For each file that imports itself by way of others, the shortest such way.
    fn circles(&self) -> Vec<String> {
        let graph: BTreeMap<_, _> =
            self.0.iter().map(|(name, module)| (name, self.dependencies(module))).collect();
        let circle_from = |start: &Name| {
            let mut seen = BTreeSet::new();
            let mut ways = VecDeque::from([(start, start.join("::"))]);
            while let Some((last, way)) = ways.pop_front() {
                for &next in &graph[last] {
                    let way = format!("{way} -> {}", next.join("::"));
                    if next == start {
                        return Some(way);
                    } else if seen.insert(next) {
                        ways.push_back((next, way));
                    }
                }
            }
            None
        };
        self.0.keys().filter_map(circle_from).collect()
    }
}

#[test]
fn layers_import_only_from_those_below() {
    let first_cells = include_str!("../src/lib.rs")
        .lines()
        .filter_map(|line| line.strip_prefix("//! | ")?.split('|').next());
    let layers: Vec<_> = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert_eq!(Tree::parse(sources()).upward_imports(&layers), [""; 0]);
}

#[test]
fn no_files_import_each_other() {
    assert_eq!(Tree::parse(sources()).circles(), [""; 0]);
}

#[test]
fn a_circle_and_an_upward_import_are_noticed() {
    let files = [
        ("", ""),
        ("high", "use crate::low::Inner; pub struct Outer;"),
        ("low", "pub use self::inner::Inner;"),
        ("low inner", "pub struct Inner(crate::high::Outer);"),
    ];
    let sources =
        files.map(|(name, text)| (name.split_whitespace().map(String::from).collect(), text.into()));
    let tree = Tree::parse(sources.into());
    assert_eq!(tree.upward_imports(&["high", "low"]), ["low::inner imports high"]);
    assert_eq!(tree.circles(), ["high -> low::inner -> high", "low::inner -> high -> low::inner"]);
}

#[test]
fn every_file_is_short_and_says_what_it_is_for() {
    for (name, text) in sources() {
        assert!(text.lines().count() <= 500, "look for the second job of {name:?}, and split it");
        assert!(text.starts_with("//! "), "{name:?} should open with what it owns");
    }
}
