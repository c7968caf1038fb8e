//! Tables of records in several notations, and the edits that a night makes to them.

use fastrand::Rng;

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Csv,
    /// Short rows of numbers only.
    Readings,
    /// Columns of a fixed width, which are mostly blanks.
    Padded,
    Json,
    Xml,
    Log,
    Mailbox,
    /// Binary pages with a checksum and a list of slots. Rows fill each page from its end.
    Pages,
}

pub const SHAPES: [Shape; 8] = [
    Shape::Csv,
    Shape::Readings,
    Shape::Padded,
    Shape::Json,
    Shape::Xml,
    Shape::Log,
    Shape::Mailbox,
    Shape::Pages,
];

#[derive(Clone, Copy, Debug)]
pub enum Edit {
    Delete,
    Insert,
    Update,
    /// By up to 50 rows.
    MoveNear,
    /// To anywhere in the table.
    MoveFar,
    /// Any of the others.
    Mixed,
}

pub const EDITS: [Edit; 6] =
    [Edit::Delete, Edit::Insert, Edit::Update, Edit::MoveNear, Edit::MoveFar, Edit::Mixed];

const PAGE: usize = 4096;
const ROWS_PER_PAGE: usize = 24;

#[derive(Clone, Copy)]
struct Row {
    id: usize,
    /// Decides all the fields that no update changes.
    seed: u64,
    balance: i32,
    /// The rows are written in this order. Its upper half is the page of [`Shape::Pages`].
    place: u64,
}

#[derive(Clone)]
pub struct Table {
    shape: Shape,
    rows: Vec<Row>,
    next_id: usize,
    words: Vec<String>,
    rng: Rng,
}

impl Table {
    /// A table of about `size` bytes.
    pub fn new(shape: Shape, size: usize, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let words = (0..3000).map(|_| (0..rng.usize(2..10)).map(|_| rng.lowercase()).collect()).collect();
        let mut table = Self { shape, rows: Vec::new(), next_id: 0, words, rng };
        table.grow_to(2 * ROWS_PER_PAGE);
        table.grow_to(size * table.rows.len() / table.bytes().len());
        table
    }

    fn grow_to(&mut self, count: usize) {
        for at in self.rows.len()..count {
            let page = (at / ROWS_PER_PAGE) as u64;
            let row = self.new_row(page << 32 | ((at % ROWS_PER_PAGE) as u64) << 20);
            self.rows.push(row);
        }
    }

    fn new_row(&mut self, place: u64) -> Row {
        self.next_id += 1;
        Row { id: self.next_id, seed: self.rng.u64(..), balance: self.rng.i32(0..2000), place }
    }

    /// Edits one row in `odds`.
    pub fn edit(&mut self, edit: Edit, odds: usize) {
        let old = std::mem::take(&mut self.rows);
        for (at, &row) in old.iter().enumerate() {
            if self.rng.usize(..odds) > 0 {
                self.rows.push(row);
                continue;
            }
            let near = old[self.rng.usize(at.saturating_sub(50)..old.len().min(at + 50))];
            let far = old[self.rng.usize(..old.len())];
            match if let Edit::Mixed = edit { EDITS[self.rng.usize(..5)] } else { edit } {
                Edit::Delete | Edit::Mixed => {}
                Edit::Insert => {
                    let inserted = self.new_row(row.place + 1);
                    self.rows.extend([row, inserted]);
                }
                Edit::Update => self.rows.push(Row { balance: self.rng.i32(-5000..50_000), ..row }),
                Edit::MoveNear => self.rows.push(Row { place: near.place + 1, ..row }),
                Edit::MoveFar => self.rows.push(Row { place: far.place + 1, ..row }),
            }
        }
        self.rows.sort_by_key(|row| row.place);
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for rows in self.rows.chunk_by(|a, b| a.place >> 32 == b.place >> 32) {
            let records: Vec<_> = rows.iter().map(|row| self.record(row)).collect();
            bytes.extend(if let Shape::Pages = self.shape { page(&records) } else { records.concat() });
        }
        bytes
    }

    /// Some words are far more common than others.
    fn text(&self, rng: &mut Rng, count: usize) -> String {
        let mut words = Vec::new();
        for _ in 0..count {
            let most = rng.usize(1..=self.words.len());
            words.push(&self.words[rng.usize(..most)][..]);
        }
        words.join(" ")
    }

    fn record(&self, row: &Row) -> Vec<u8> {
        let Row { id, seed, balance, .. } = *row;
        let mut rng = Rng::with_seed(seed);
        let (name, note) = (self.text(&mut rng, 1), self.text(&mut rng, 5));
        let state = ["active", "closed", "pending"][rng.usize(..3)];
        let time = format!(
            "2024-03-{:02}T{:02}:{:02}:{:02}Z",
            1 + id / 86_400,
            id / 3600 % 24,
            id / 60 % 60,
            id % 60
        );
        let text = match self.shape {
            Shape::Csv => format!("{id},{name},{name}@example.org,{balance},{state},{time},\"{note}\"\n"),
            Shape::Readings => format!("{},{},{balance},{}\n", 1_700_000_000 + id, rng.u8(..20), rng.u16(..)),
            Shape::Padded => format!("{id}\t1\t{balance}\t{seed:<84x}\n"),
            Shape::Json => format!(
                "  {{\n    \"id\": {id},\n    \"name\": \"{name}\",\n    \"balance\": {balance},\n    \
                 \"state\": \"{state}\",\n    \"settings\": {{\"newsletter\": false, \"language\": \"en\", \
                 \"theme\": \"default\"}},\n    \"note\": \"{note}\"\n  }},\n"
            ),
            Shape::Xml => format!(
                "<account xmlns=\"http://example.org/schemas/accounts/2024\" id=\"{id}\">\n  \
                 <holder><name>{name}</name></holder>\n  <balance currency=\"EUR\">{balance}</balance>\n  \
                 <state>{state}</state>\n  <history><opened by=\"system\">{time}</opened></history>\n</account>\n"
            ),
            Shape::Log => format!(
                "10.0.{}.{} - - [{time}] \"GET /shop/{name} HTTP/1.1\" 200 {balance} \"-\" \
                 \"Mozilla/5.0 (X11; Linux x86_64; rv:{}.0) Gecko/20100101 Firefox\"\n",
                rng.u8(..4),
                rng.u8(..),
                rng.u8(120..124)
            ),
            Shape::Mailbox => {
                let lines: Vec<_> = (0..rng.usize(3..40)).map(|_| self.text(&mut rng, 11)).collect();
                format!(
                    "From {name}@example.org {time}\nMessage-ID: <{seed:x}@example.org>\nX-Status: {balance}\n\
                     MIME-Version: 1.0\nContent-Type: text/plain; charset=utf-8\nSubject: {note}\n\n{}\n\n",
                    lines.join("\n")
                )
            }
            Shape::Pages => {
                let text = format!("{name:12}{state:8}{note:60}");
                return [&id.to_le_bytes()[..], &seed.to_le_bytes(), &balance.to_le_bytes(), text.as_bytes()]
                    .concat();
            }
        };
        text.into_bytes()
    }
}

fn page(records: &[Vec<u8>]) -> Vec<u8> {
    let body: Vec<u8> = records.iter().rev().flatten().copied().collect();
    let checksum = body.iter().fold(0u32, |sum, &byte| sum.wrapping_mul(31).wrapping_add(byte.into()));
    let size = (4 + 2 * records.len() + body.len()).next_multiple_of(PAGE);
    let mut page = checksum.to_le_bytes().to_vec();
    let mut start = size;
    for record in records {
        start -= record.len();
        page.extend((start as u16).to_le_bytes());
    }
    page.resize(start, 0);
    page.extend(body);
    page
}
