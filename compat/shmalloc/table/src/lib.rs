//! Makes the library's typed exports and their part of `shmem.h` from one table.

mod table;

use table::{LONG_DOUBLE, REDUCE, ROWS, Row, Type};

const CONTEXT: &str = "shmem_ctx_t context";

/// A name of a row, with or without a context.
#[derive(Clone, Copy)]
struct Form {
    row: &'static Row,
    pattern: &'static str,
    has_context: bool,
}

impl Form {
    fn all() -> impl Iterator<Item = Self> {
        ROWS.iter().flat_map(|row| row.names.split(' ').map(move |name| (row, name))).flat_map(
            |(row, name)| {
                let form =
                    move |has_context| Self { row, pattern: name.trim_start_matches('+'), has_context };
                [Some(form(false)), name.starts_with('+').then(|| form(true))].into_iter().flatten()
            },
        )
    }

    fn types(self) -> impl Iterator<Item = Type> {
        self.row.types.iter().flat_map(|types| types.iter().copied())
    }

    /// The types that are no alias of another.
    fn distinct_types(self) -> impl Iterator<Item = Type> {
        self.types().filter(|kind| !kind.1.ends_with("_t"))
    }

    /// Whether the library has it, rather than the header.
    fn is_exported(self, kind: Type) -> bool {
        kind != LONG_DOUBLE
            || self.row.prototype.matches('T').count() == self.row.prototype.matches("T *").count()
    }

    fn name(self, kind: Type) -> String {
        format!("shmem_{}{}", if self.has_context { "ctx_" } else { "" }, self.pattern.replace('#', kind.0))
    }

    /// The name that serves every type, if it has one.
    fn generic_name(self) -> Option<String> {
        self.pattern
            .strip_prefix('#')
            .filter(|_| self.row.prototype != REDUCE)
            .map(|rest| format!("shmem{rest}"))
    }

    fn result(self) -> &'static str {
        self.row.prototype.split_once(" (").unwrap().0
    }

    /// The C type and the name of each.
    fn parameters(self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let own = self.row.prototype.split_once(" (").unwrap().1.trim_end_matches(')').split(", ");
        let all = self.has_context.then_some(CONTEXT).into_iter().chain(own);
        all.map(|parameter| parameter.split_at(parameter.rfind([' ', '*']).unwrap() + 1))
    }

    /// Each name ends with an underscore, so that no macro of the program's meets it.
    fn in_c(self, name: &str, kind: Type) -> String {
        let parameters = Vec::from_iter(self.parameters().map(|(kind, name)| format!("{kind}{name}_")));
        format!("{} {name}({})", self.result(), parameters.join(", ")).replace('T', kind.1)
    }

    fn in_rust(self, kind: Type) -> String {
        let translate = |c: &str| match c.trim() {
            "void" => "()",
            "T" => "T",
            "T *" | "volatile T *" => "*mut T",
            "const T *" => "*const T",
            "int" => "c_int",
            "size_t" => "usize",
            "ptrdiff_t" => "isize",
            "long *" => "*mut i64",
            "shmem_ctx_t" => "*const u8",
            other => panic!("{other} has no Rust type"),
        };
        let parameters =
            String::from_iter(self.parameters().map(|(c, name)| format!("{name}: {}, ", translate(c))));
        let body = match self.row.prototype {
            REDUCE => format!(
                "reduce(NAME, to, from, count, [start, log_stride, size], sync, |a: T, b: T| {})",
                self.row.body
            ),
            _ => self.row.body.to_owned(),
        };
        let (name, end) = (self.name(kind), if self.result() == "void" { ";" } else { "" });
        let function =
            format!("({parameters}) -> {} {{ unsafe {{ {body}{end} }} }}", translate(self.result()));
        format!(
            "const _: () = {{ type T = {}; const NAME: &str = {name:?}; export!([{name:?}] {function}); }};\n",
            kind.2
        )
    }

    fn overload(self, generic: &str, kind: Type) -> String {
        let arguments = Vec::from_iter(self.parameters().map(|(_, name)| format!("{name}_"))).join(", ");
        format!("inline {} {{ return {}({arguments}); }}\n", self.in_c(generic, kind), self.name(kind))
    }

    /// An expression with the type of the argument that follows a context, in the body of a generic form.
    fn second_argument(self) -> String {
        let whole = if self.row.prototype.contains("*from") { "COPY" } else { "TARGET" };
        // It makes seven of a call's arguments from the third on.
        let padding = vec!["~"; 9 - self.parameters().count()].join(", ");
        format!("SHMALLOC_SECOND_(SHMALLOC_{whole}_, ({padding}), __VA_ARGS__, SHMALLOC_COMMA_, ~)")
    }

    /// The associations of a `_Generic`.
    fn cases(self) -> String {
        Vec::from_iter(self.distinct_types().map(|kind| format!("{}: {}", kind.1, self.name(kind))))
            .join(", \\\n    ")
    }
}

fn exported() -> impl Iterator<Item = (Form, Type)> {
    Form::all().flat_map(|form| {
        form.types().filter(move |&kind| form.is_exported(kind)).map(move |kind| (form, kind))
    })
}

/// The Rust source of the typed functions.
pub fn exports() -> String {
    exported().map(|(form, kind)| form.in_rust(kind)).collect()
}

/// The text of `shmem.h`.
pub fn header() -> String {
    let prototypes =
        String::from_iter(exported().map(|(form, kind)| form.in_c(&form.name(kind), kind) + ";\n"));
    let (mut overloads, mut macros) = (String::new(), String::new());
    for (form, generic) in Form::all().filter_map(|form| Some((form, form.generic_name()?))) {
        overloads.extend(form.distinct_types().map(|kind| form.overload(&generic, kind)));
        let (cases, is_alone) = (form.cases(), !form.row.names.contains(&format!("+{}", form.pattern)));
        if form.has_context {
            let plain = Form { has_context: false, ..form }.cases();
            macros += &format!(
                "#define {generic}(...) SHMALLOC_EITHER_(({plain}), ({cases}), \\\n    {}, __VA_ARGS__)(__VA_ARGS__)\n",
                form.second_argument()
            );
        } else if is_alone {
            macros += &format!("#define {generic}(at, ...) _Generic(*(at), {cases})(at, __VA_ARGS__)\n");
        }
    }
    let parts = [("@PROTOTYPES@\n", prototypes), ("@OVERLOADS@\n", overloads), ("@MACROS@\n", macros)];
    parts.iter().fold(include_str!("shmem.h.in").to_owned(), |text, (mark, part)| text.replace(mark, part))
}
