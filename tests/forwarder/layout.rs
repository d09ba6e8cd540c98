//! The rules of CONTRIBUTING.md that the compiler does not check.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::PathBuf,
};

use walkdir::WalkDir;

fn sources(folders: &[&str]) -> Vec<(PathBuf, String)> {
    let paths = folders.iter().flat_map(WalkDir::new).map(|entry| entry.unwrap().into_path());
    let rust = paths.filter(|path| path.extension().is_some_and(|it| it == "rs"));
    rust.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

#[test]
fn the_core_names_no_feature() {
    let names = [
        "bgp",
        "graft",
        "lisp",
        "rloc",
        "xtr",
        "openflow",
        "ensemble",
        "virtual switch",
        "virtual router",
        "fpm",
        "pseudowire",
        "segue_switch",
        "segue_router",
    ];
    for (path, text) in sources(&["src", "controller/src"]) {
        // A sample of a stored record has whatever keys the format has.
        let code =
            text.lines().filter(|line| !line.contains("r#\"{")).collect::<String>().to_lowercase();
        let starts_a_word = |(at, _): (usize, _)| !code[..at].ends_with(char::is_alphabetic);
        let found = names.iter().find(|name| code.match_indices(**name).any(starts_a_word));
        assert_eq!(found, None, "in {}", path.display());
    }
}

/// The first name of each path that follows `crate::`, whether it is one path or a list in braces.
fn first_names(text: &str) -> Vec<&str> {
    fn first(text: &str) -> &str {
        text.trim_start().split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap()
    }
    let (mut names, mut depth) = (vec![first(text)], 0);
    for (at, letter) in text.char_indices() {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        match (depth, letter) {
            (0, _) => break,
            (1, '{' | ',') => names.push(first(&text[at + 1..])),
            _ => {}
        }
    }
    names
}

#[test]
fn the_modules_of_src_import_in_no_circle() {
    let mut imports = BTreeMap::<_, BTreeSet<_>>::new();
    for (path, text) in sources(&["src"]) {
        let own = path.iter().nth(1).unwrap().to_str().unwrap().trim_end_matches(".rs").to_owned();
        let code: String =
            text.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
        let others = code.split("crate::").skip(1).flat_map(first_names).filter(|it| *it != own);
        imports.entry(own.clone()).or_default().extend(others.map(String::from));
    }
    assert!(imports["nodes"].contains("graph"));
    while let Some(leaf) =
        imports.keys().find(|it| imports[*it].iter().all(|to| !imports.contains_key(to))).cloned()
    {
        imports.remove(&leaf);
    }
    assert!(imports.is_empty(), "these are in a circle, or import one: {imports:#?}");
}

#[test]
fn the_manual_explains_every_drop_reason() {
    let (manual, mut count) = (include_str!("../../docs/counters.md"), 0);
    for (_, text) in sources(&["src", "host", "gateway", "features"]) {
        for block in text.split("drop_reasons! {\n").skip(1) {
            for line in block.lines().take_while(|line| line.trim() != "}") {
                let [_, name, _, meaning, _] = line.split('"').collect::<Vec<_>>()[..] else {
                    continue;
                };
                let row = format!("| `{name}` | {meaning} |");
                assert!(manual.contains(&row), "docs/counters.md lacks: {row}");
                count += 1;
            }
        }
    }
    assert!(count > 40, "only {count} reasons were found");
}
