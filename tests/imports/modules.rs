//! A crate's modules, read from its source: what each one defines, imports and mentions.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use syn::{Attribute, Expr, Item, ItemMod, Lit, UseTree, visit::Visit};

/// A path as its segments. A module's own path starts below the crate's root, which has the empty one.
pub type Segments = Vec<String>;

/// Gives a file's text, if there is such a file.
pub type Source<'a> = &'a dyn Fn(&Path) -> Option<String>;

#[derive(Default)]
pub struct Module {
    /// The file that holds it. An inline module shares its parent's.
    pub file: PathBuf,
    /// The names of its own items.
    pub defined: BTreeSet<String>,
    /// The path behind each name that a `use` brings in.
    pub imports: BTreeMap<String, Segments>,
    /// The paths before each `::*`.
    pub globs: Vec<Segments>,
    /// Every path in a `use`, and every path of several segments in its code.
    pub mentions: Vec<Segments>,
}

/// Reads the crate that has this root file, leaving out its test modules.
pub fn read(root: &Path, source: Source) -> BTreeMap<Segments, Module> {
    let mut reader = Reader { source, modules: BTreeMap::new() };
    reader.read_file(Vec::new(), root, root.parent().unwrap());
    reader.modules
}

struct Reader<'a> {
    source: Source<'a>,
    modules: BTreeMap<Segments, Module>,
}

impl Reader<'_> {
    /// `folder` is where the files of the module's children are.
    fn read_file(&mut self, path: Segments, file: &Path, folder: &Path) {
        let text = (self.source)(file).unwrap_or_else(|| panic!("cannot read {}", file.display()));
        let syntax = syn::parse_file(&text).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
        self.read_items(path, file, folder, &syntax.items);
    }

    fn read_items(&mut self, path: Segments, file: &Path, folder: &Path, items: &[Item]) {
        let mut module = Module { file: file.into(), ..Module::default() };
        for item in items {
            match item {
                Item::Mod(child) if child.attrs.iter().any(is_for_tests) => {}
                Item::Mod(child) => self.read_child(&path, file, folder, child),
                _ => {
                    module.defined.extend(name_of(item));
                    module.visit_item(item);
                }
            }
        }
        // Of two versions of a module for different platforms, the first counts.
        self.modules.entry(path).or_insert(module);
    }

    fn read_child(&mut self, parent: &[String], parent_file: &Path, parent_folder: &Path, child: &ItemMod) {
        let name = child.ident.to_string();
        let folder = parent_folder.join(&name);
        let path = [parent, &[name]].concat();
        if let Some((_, items)) = &child.content {
            return self.read_items(path, parent_file, &folder, items);
        }
        let plain_file = folder.with_extension("rs");
        let file = match child.attrs.iter().find_map(path_attribute) {
            Some(given) => parent_file.with_file_name(given),
            None if (self.source)(&plain_file).is_some() => plain_file,
            None => folder.join("mod.rs"),
        };
        self.read_file(path, &file, &folder);
    }
}

impl Module {
    /// `prefix` holds the segments that lead to this part of a `use`.
    fn add_use(&mut self, prefix: &[String], tree: &UseTree) {
        match tree {
            UseTree::Path(step) => self.add_use(&[prefix, &[step.ident.to_string()]].concat(), &step.tree),
            UseTree::Group(group) => group.items.iter().for_each(|tree| self.add_use(prefix, tree)),
            UseTree::Name(leaf) => self.add_import(prefix, leaf.ident.to_string(), None),
            UseTree::Rename(leaf) => self.add_import(prefix, leaf.ident.to_string(), Some(leaf.rename.to_string())),
            UseTree::Glob(_) => {
                self.globs.push(prefix.to_vec());
                self.mentions.push(prefix.to_vec());
            }
        }
    }

    fn add_import(&mut self, prefix: &[String], last: String, rename: Option<String>) {
        let mut path = prefix.to_vec();
        if last != "self" {
            path.push(last);
        }
        let name = rename.unwrap_or_else(|| path[path.len() - 1].clone());
        self.imports.insert(name, path.clone());
        self.mentions.push(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.mentions.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        syn::visit::visit_path(self, path);
    }

    /// `pub(in crate::a)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

fn name_of(item: &Item) -> Option<String> {
    let name = match item {
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Macro(item) => item.ident.as_ref()?,
        Item::Static(item) => &item.ident,
        Item::Struct(item) => &item.ident,
        Item::Trait(item) => &item.ident,
        Item::Type(item) => &item.ident,
        Item::Union(item) => &item.ident,
        _ => return None,
    };
    Some(name.to_string())
}

fn is_for_tests(attribute: &Attribute) -> bool {
    attribute.path().is_ident("cfg") && attribute.parse_args::<syn::Ident>().is_ok_and(|word| word == "test")
}

/// The file in `#[path = "..."]`.
fn path_attribute(attribute: &Attribute) -> Option<String> {
    let pair = attribute.meta.require_name_value().ok()?;
    let Expr::Lit(value) = &pair.value else { return None };
    let Lit::Str(text) = &value.lit else { return None };
    pair.path.is_ident("path").then(|| text.value())
}
