//! A crate's modules and the paths that each names, without its test code.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, ImplItem, Item, UseTree};

/// The segments of a path. A module's own path starts below the crate's root.
pub type Segments = Vec<String>;

#[derive(Default)]
pub struct Module {
    pub defined: BTreeSet<String>,
    /// What each `use` brings in, by the name that it has here.
    pub imports: BTreeMap<String, Segments>,
    pub globs: Vec<Segments>,
    /// Every path in a `use`, a type, an expression or a macro.
    pub named: BTreeSet<Segments>,
}

pub type Modules = BTreeMap<Segments, Module>;

/// `root` is the crate's `lib.rs` or `main.rs`.
pub fn load(root: &Path) -> Modules {
    let mut modules = Modules::new();
    add(&mut modules, root.parent().unwrap(), &[], &items_in(root));
    modules
}

fn items_in(file: &Path) -> Vec<Item> {
    let text = fs::read_to_string(file).unwrap_or_else(|error| panic!("{file:?}: {error}"));
    let parsed = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file:?}: {error}"));
    match is_for_tests(&parsed.attrs) {
        true => Vec::new(),
        false => parsed.items,
    }
}

fn add(modules: &mut Modules, folder: &Path, path: &[String], items: &[Item]) {
    let mut module = Module::default();
    for item in items {
        match item {
            Item::Mod(child) if is_for_tests(&child.attrs) => {}
            Item::Mod(child) => {
                let name = child.ident.to_string();
                let folder = folder.join(&name);
                let path = [path, &[name]].concat();
                let file = Some(folder.with_extension("rs")).filter(|file| file.exists());
                let file = file.unwrap_or(folder.join("mod.rs"));
                match &child.content {
                    Some((_, items)) => add(modules, &folder, &path, items),
                    None => add(modules, &folder, &path, &items_in(&file)),
                }
            }
            _ => module.visit_item(item),
        }
    }
    modules.insert(path.to_vec(), module);
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    let lists = attributes
        .iter()
        .filter_map(|it| it.meta.require_list().ok());
    (lists.filter(|list| list.path.is_ident("cfg"))).any(|list| {
        let condition = list.tokens.to_string().replace(' ', "");
        condition == "test" || condition.starts_with("all(test,")
    })
}

impl Module {
    fn add_use(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| match name == "self" && !prefix.is_empty() {
            true => prefix.to_vec(),
            false => [prefix, &[name.to_string()]].concat(),
        };
        let path = match tree {
            UseTree::Path(it) => return self.add_use(&with(&it.ident), &it.tree),
            UseTree::Group(it) => return it.items.iter().for_each(|it| self.add_use(prefix, it)),
            UseTree::Name(it) => with(&it.ident),
            UseTree::Rename(it) => with(&it.ident),
            UseTree::Glob(_) => prefix.to_vec(),
        };
        match tree {
            UseTree::Glob(_) => self.globs.push(path.clone()),
            UseTree::Rename(it) => _ = self.imports.insert(it.rename.to_string(), path.clone()),
            _ => {
                _ = self
                    .imports
                    .insert(path[path.len() - 1].clone(), path.clone())
            }
        }
        self.named.insert(path);
    }

    /// A macro's body is not parsed: any names joined by `::` count as a path.
    fn add_tokens(&mut self, tokens: TokenStream) {
        let mut paths: Vec<Segments> = Vec::new();
        let mut colons = 0;
        for token in tokens {
            let is_colon = matches!(&token, TokenTree::Punct(mark) if mark.as_char() == ':');
            match (token, paths.last_mut()) {
                (TokenTree::Ident(name), Some(path)) if colons == 2 => path.push(name.to_string()),
                (TokenTree::Ident(name), _) => paths.push(vec![name.to_string()]),
                (TokenTree::Group(group), _) => self.add_tokens(group.stream()),
                _ => {}
            }
            colons = if is_colon { colons + 1 } else { 0 };
        }
        self.named.extend(paths);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(it) => (&it.attrs, Some(&it.ident)),
            Item::Enum(it) => (&it.attrs, Some(&it.ident)),
            Item::Fn(it) => (&it.attrs, Some(&it.sig.ident)),
            Item::Impl(it) => (&it.attrs, None),
            Item::Macro(it) => (&it.attrs, it.ident.as_ref()),
            Item::Static(it) => (&it.attrs, Some(&it.ident)),
            Item::Struct(it) => (&it.attrs, Some(&it.ident)),
            Item::Trait(it) => (&it.attrs, Some(&it.ident)),
            Item::Type(it) => (&it.attrs, Some(&it.ident)),
            Item::Union(it) => (&it.attrs, Some(&it.ident)),
            Item::Use(it) => (&it.attrs, None),
            _ => (&Vec::new(), None),
        };
        if !is_for_tests(attributes) {
            self.defined.extend(name.map(ToString::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        if !matches!(item, ImplItem::Fn(it) if is_for_tests(&it.attrs)) {
            visit::visit_impl_item(self, item);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let segments = path.segments.iter().map(|it| it.ident.to_string());
        self.named.insert(segments.collect());
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(call.tokens.clone());
    }

    /// `pub(in path)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}
