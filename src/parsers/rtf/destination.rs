//! What the control words of RTF mean for the text.

/// Where the text of a group belongs.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum RtfDestination {
    #[default]
    Text,
    /// Text outside the flow of its paragraph, such as a footnote.
    Aside,
    FieldInstruction,
    FontTable,
    ObjectData,
    /// Text for old programs, which an inner group repeats in Unicode.
    WithoutUnicode,
    Skipped,
}

impl RtfDestination {
    /// The destination that a control word starts.
    pub fn of_word(word: &str) -> Option<Self> {
        Some(match word {
            "ud" | "shpinst" | "shpgrp" | "shp" | "do" | "moMath" | "moMathPara" | "fldrslt" | "listtext" => {
                Self::Text
            }
            "info" | "title" | "subject" | "author" | "operator" | "keywords" | "doccomm" | "footnote"
            | "annotation" | "atnauthor" | "shptxt" | "dptxbxtext" | "xe" | "tc" | "header" | "headerl"
            | "headerr" | "headerf" | "footer" | "footerl" | "footerr" | "footerf" => Self::Aside,
            "fldinst" => Self::FieldInstruction,
            "fonttbl" => Self::FontTable,
            "objdata" => Self::ObjectData,
            "upr" => Self::WithoutUnicode,
            // These lack the `\*` that marks other groups without text, or they repeat text in another form.
            "colortbl" | "stylesheet" | "pict" | "nonshppict" | "sp" | "shprslt" | "nonesttables"
            | "listtable" | "listoverridetable" | "revtbl" | "filetbl" | "pntxta" | "pntxtb"
            | "mmathPict" | "mmathPr" | "NeXTGraphic" => Self::Skipped,
            _ => return None,
        })
    }

    pub fn has_text(self) -> bool {
        matches!(self, Self::Text | Self::Aside | Self::FieldInstruction)
    }
}

/// The character that a control word stands for.
pub fn character_of(word: &str) -> Option<&'static str> {
    Some(match word {
        "tab" => "\t",
        "line" | "~" | "emspace" | "enspace" | "qmspace" => " ",
        "_" => "-",
        "emdash" => "—",
        "endash" => "–",
        "bullet" => "•",
        "lquote" => "‘",
        "rquote" => "’",
        "ldblquote" => "“",
        "rdblquote" => "”",
        "zwj" => "\u{200d}",
        "zwnj" => "\u{200c}",
        _ => return None,
    })
}
