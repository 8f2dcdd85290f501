//! Every command that is compared, one a line, in the syntax of `template.rs`.
//!
//! A leading `!` marks a line that builds data: it is drawn more often, and at an episode's start.

/// Which peers know a family's commands and options.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Common,
    Redis,
    Valkey,
}

pub struct Family {
    pub name: &'static str,
    pub dialect: Dialect,
    templates: &'static str,
}

impl Family {
    const fn new(name: &'static str, templates: &'static str) -> Self {
        Self { name, dialect: Dialect::Common, templates }
    }

    const fn redis(name: &'static str, templates: &'static str) -> Self {
        Self { name, dialect: Dialect::Redis, templates }
    }

    const fn valkey(name: &'static str, templates: &'static str) -> Self {
        Self { name, dialect: Dialect::Valkey, templates }
    }

    fn lines(&self) -> impl Iterator<Item = &'static str> {
        self.templates.lines().map(str::trim).filter(|line| !line.is_empty())
    }

    pub fn all(&self) -> Vec<&'static str> {
        self.lines().map(|line| line.trim_start_matches('!')).collect()
    }

    pub fn builders(&self) -> Vec<&'static str> {
        self.lines().filter_map(|line| line.strip_prefix('!')).collect()
    }
}

/// Mixed into every episode.
pub const KEYS: Family = Family::new(
    "keys",
    "
    !SET str text
    !SET num int
    !RPUSH list +member
    !HSET hash +(member text)
    !SADD set +member
    !ZADD zset +(score member)
    !XADD stream newid member text
    (DEL|UNLINK|EXISTS|TOUCH) +key
    TYPE key
    (RENAME|RENAMENX) key key
    COPY key key {[DB db] [REPLACE]}
    MOVE key db
    SELECT db
    SWAPDB db db
    KEYS pattern
    SCAN 0 {[MATCH pattern] (COUNT 10000) [TYPE kind]}
    RANDOMKEY
    DBSIZE
    EXPIRE key seconds [NX|XX|GT|LT] [XX|GT]
    PEXPIRE key millis [NX|XX|GT|LT]
    EXPIREAT key unixtime [NX|XX|GT|LT]
    PEXPIREAT key unixmillis [NX|XX|GT|LT]
    (TTL|PTTL|EXPIRETIME|PEXPIRETIME) key
    PERSIST key
",
);

pub const FAMILIES: &[Family] = &[
    KEYS,
    Family::new("strings", "
        !SET str text {[NX|XX] [GET] [EX seconds|PX millis|EXAT unixtime|PXAT unixmillis|KEEPTTL]}
        !SET num (int|float)
        SET str text +(NX|XX|GET|KEEPTTL|EX seconds|PXAT unixmillis)
        (GET|GETDEL|STRLEN) (str|num)
        (SETNX|GETSET|APPEND) (str|num) text
        SETEX str seconds text
        PSETEX str millis text
        GETEX str [EX seconds|PX millis|EXAT unixtime|PXAT unixmillis|PERSIST] [PERSIST]
        MGET +key
        (MSET|MSETNX) +(str text)
        (INCR|DECR) num
        (INCRBY|DECRBY) num int
        INCRBYFLOAT num float
        (GETRANGE|SUBSTR) (str|num) index index
        SETRANGE (str|num) offset text
        LCS str str {[LEN] [IDX] [MINMATCHLEN count] [WITHMATCHLEN]}
    "),
    Family::new("bitmaps", "
        !SETBIT str offset bit
        !SET (str text|num int)
        GETBIT (str|num) offset
        BITCOUNT (str|num) [index index [BYTE|BIT]]
        BITPOS (str|num) bit [index|index index [BYTE|BIT]]
        BITOP (AND|OR|XOR) str +(str|num)
        BITOP NOT str str
        BITFIELD str +(GET width position|SET width position int|INCRBY width position int|OVERFLOW (WRAP|SAT|FAIL))
        BITFIELD_RO str +(GET width position)
    "),
    Family::new("hashes", "
        !(HSET|HMSET) hash +(member (text|int))
        HSETNX hash member text
        (HGET|HEXISTS|HSTRLEN) hash member
        (HMGET|HDEL) hash +member
        (HLEN|HKEYS|HVALS|HGETALL) hash
        HINCRBY hash member int
        HINCRBYFLOAT hash member float
        HRANDFIELD hash [index [WITHVALUES]]
        HSCAN hash 0 {[MATCH pattern] (COUNT 10000) [NOVALUES]}
    "),
    Family::new("lists", "
        !(LPUSH|RPUSH) list +member
        (LPUSHX|RPUSHX) list +member
        (LPOP|RPOP) list [count]
        LLEN list
        LINDEX list index
        (LSET|LREM) list index member
        (LRANGE|LTRIM) list index index
        LINSERT list (BEFORE|AFTER) member member
        LPOS list member {[RANK index] [COUNT count] [MAXLEN count]}
        LMOVE list list side side
        RPOPLPUSH list list
        LMPOP #list side [COUNT count]
        (BLPOP|BRPOP) +list wait
        BLMOVE list list side side wait
        BRPOPLPUSH list list wait
        BLMPOP wait #list side [COUNT count]
    "),
    Family::new("sets", "
        !SADD set (+member|+digits)
        (SREM|SMISMEMBER) set +(member|digits)
        SISMEMBER set (member|digits)
        (SCARD|SMEMBERS) set
        SMOVE set set (member|digits)
        (SINTER|SUNION|SDIFF) +set
        (SINTERSTORE|SUNIONSTORE|SDIFFSTORE) set +set
        SINTERCARD #set [LIMIT count]
        SRANDMEMBER set [index]
        SPOP set [count]
        SSCAN set 0 {[MATCH pattern] (COUNT 10000)}
    "),
    Family::new("sorted-sets", "
        !ZADD zset +(score member)
        ZADD zset {[NX|XX] [GT|LT] [CH]} +(score member)
        ZADD zset {[NX|XX] [GT|LT] INCR} score member
        ZINCRBY zset score member
        (ZREM|ZMSCORE) zset +member
        ZSCORE zset member
        ZCARD zset
        (ZRANK|ZREVRANK) zset member [WITHSCORE]
        (ZCOUNT|ZREMRANGEBYSCORE) zset bound bound
        ZREMRANGEBYRANK zset index index
        ZRANGE zset index index {[REV] [WITHSCORES]}
        ZRANGE zset bound bound {BYSCORE [REV] [LIMIT index index] [WITHSCORES]}
        ZRANGESTORE zset zset (index index [REV]|bound bound {BYSCORE [REV] [LIMIT count index]})
        ZREVRANGE zset index index [WITHSCORES]
        (ZRANGEBYSCORE|ZREVRANGEBYSCORE) zset bound bound {[WITHSCORES] [LIMIT index index]}
        (ZPOPMIN|ZPOPMAX) zset [count]
        (BZPOPMIN|BZPOPMAX) +zset wait
        ZMPOP #zset (MIN|MAX) [COUNT count]
        BZMPOP wait #zset (MIN|MAX) [COUNT count]
        (ZUNION|ZINTER) #(zset|zset|set) {[WEIGHTS &weight] [AGGREGATE (SUM|MIN|MAX)] [WITHSCORES]}
        (ZUNIONSTORE|ZINTERSTORE) zset #(zset|zset|set) {[WEIGHTS &weight] [AGGREGATE (SUM|MIN|MAX)]}
        ZDIFF #(zset|set) [WITHSCORES]
        ZDIFFSTORE zset #(zset|set)
        ZINTERCARD #(zset|set) [LIMIT count]
        ZRANDMEMBER zset [index [WITHSCORES]]
        ZSCAN zset 0 {[MATCH pattern] (COUNT 10000)}
    "),
    // Ranges of names are defined only while all scores are equal, so these keep to a key of their own.
    Family::new("lexical", "
        !ZADD 'names +(0 member)
        (ZLEXCOUNT|ZREMRANGEBYLEX) 'names lex lex
        (ZRANGEBYLEX|ZREVRANGEBYLEX) 'names lex lex [LIMIT index index]
        ZRANGE 'names lex lex {BYLEX [REV] [LIMIT index index]}
        ZRANGESTORE zset 'names lex lex {BYLEX [REV] [LIMIT count index]}
    "),
    Family::new("streams", "
        !XADD stream newid +(member text)
        XADD stream {[NOMKSTREAM] [MAXLEN ['=] count|MINID id]} newid member text
        XLEN stream
        XRANGE stream from to [COUNT count]
        XREVRANGE stream to from [COUNT count]
        XDEL stream +id
        XTRIM stream (MAXLEN ['=|~] count|MINID ['=|~] id) [LIMIT count]
        XSETID stream id {[ENTRIESADDED count] [MAXDELETEDID id]}
        XREAD {[COUNT count] [BLOCK 2]} STREAMS (stream (id|$)|stream stream id id)
        XINFO STREAM stream [FULL [COUNT count]]
    "),
    Family::new("consumer-groups", "
        !XADD stream newid member text
        !XGROUP CREATE stream group (0|id|$) {[MKSTREAM] [ENTRIESREAD count]}
        !XREADGROUP GROUP group consumer {[COUNT count] [BLOCK 2] [NOACK]} STREAMS stream (>|>|id)
        XGROUP SETID stream group (id|$) [ENTRIESREAD count]
        XGROUP (CREATECONSUMER|DELCONSUMER) stream group consumer
        XGROUP DESTROY stream group
        XACK stream group +id
        XDEL stream +id
        XTRIM stream MAXLEN count
        XPENDING stream group [[IDLE 0] from to count [consumer]]
        XCLAIM stream group consumer (0|0|9000000) +id {[IDLE 0] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]}
        XAUTOCLAIM stream group consumer (0|0|9000000) from {[COUNT count] [JUSTID]}
        XINFO (GROUPS stream|CONSUMERS stream group|STREAM stream FULL)
    "),
    Family::redis("stream-references", "
        !XADD stream newid member text
        !XADD stream {[KEEPREF|DELREF|ACKED] [MAXLEN ['=] (5|8|count)|MINID id]} newid member text
        !XGROUP CREATE stream group 0 MKSTREAM
        !XREADGROUP GROUP group consumer {[COUNT count] [CLAIM (0|9000000)] [BLOCK 2] [NOACK]} STREAMS (stream >|stream stream (>|id) >)
        XTRIM stream {(MAXLEN ['=|~] count|MINID ['=|~] id) [LIMIT count] (KEEPREF|DELREF|ACKED|ACKED)}
        XDELEX stream {[KEEPREF|DELREF|ACKED] (IDS #id)}
        XACKDEL stream group {(KEEPREF|DELREF|ACKED) (IDS #id)}
        XACKDEL stream group IDS #id
        XNACK stream group (SILENT|FAIL|FATAL) {(IDS #id) [RETRYCOUNT count] [FORCE]}
        XNACK stream group (SILENT|FAIL) IDS #id FORCE
        XACK stream group +id
        XGROUP (SETID stream group id|DELCONSUMER stream group consumer)
        XPENDING stream group [[IDLE (0|9000000)] from to count [consumer]]
        XCLAIM stream group consumer (0|9000000) +id {[TIME (0|5)] [FORCE] [JUSTID]}
        XAUTOCLAIM stream group consumer (0|9000000) from {[COUNT count] [JUSTID]}
        XINFO (GROUPS stream|STREAM stream FULL)
    "),
    // Once a stream's last id is far in the future, `*` gives each server the same id, and no record grows old.
    Family::redis("idempotent-streams", "
        !XADD 'future 4102444800000-* member text
        !XADD 'future NOMKSTREAM {(IDMP consumer place|IDMPAUTO consumer) [MAXLEN (5|100)] [DELREF]} * +(place bit)
        XADD 'future NOMKSTREAM +(IDMP member member|IDMPAUTO member) (*|futureid) place bit
        XIDMPRECORD 'future (consumer|member) (place|member) futureid
        XCFGSET ('future|stream) {[IDMP-DURATION (100|86400|86401|count)] [IDMP-MAXSIZE (10000|10001|count)]}
        XDEL 'future futureid
        XINFO STREAM 'future
    "),
    Family::new("hyperloglog", "
        !PFADD hll +(+serial)
        PFADD hll [member]
        PFCOUNT +hll
        PFMERGE hll [+hll]
        (GET|STRLEN) hll
    "),
    Family::new("geo", "
        !GEOADD geo +(lon lat place)
        GEOADD geo {[NX|XX] [CH]} +(lon lat place)
        (GEOPOS|GEOHASH) geo +place
        GEODIST geo place place [unit]
        GEOSEARCH geo {(FROMMEMBER place|FROMLONLAT lon lat) (BYRADIUS distance unit|BYBOX distance distance unit) (ASC|DESC) [COUNT count] [WITHCOORD] [WITHDIST] [WITHHASH]}
        GEOSEARCHSTORE geo geo {(FROMMEMBER place|FROMLONLAT lon lat) (BYRADIUS distance unit|BYBOX distance distance unit)}
        GEOSEARCHSTORE zset geo FROMLONLAT lon lat BYRADIUS distance unit STOREDIST
        (GEORADIUS|GEORADIUS_RO) geo lon lat distance unit {(ASC|DESC) [WITHDIST] [WITHCOORD] [COUNT count] [STORE geo]}
        (GEORADIUSBYMEMBER|GEORADIUSBYMEMBER_RO) geo place distance unit {(ASC|DESC) [WITHHASH] [STOREDIST zset]}
    "),
    Family::new("sort", "
        !RPUSH list +(1|2|3|count)
        !SADD set +digits
        !ZADD zset +(score count)
        !SET num count
        !HSET hash 'a count
        (SORT|SORT_RO) (list|set|zset) {[LIMIT index index] [ASC|DESC] [ALPHA] [+(GET lookup)] [STORE list]}
        SORT (list|zset) {(BY ('num*|'hash*->a|'nosort)) [LIMIT index index] [DESC] [GET lookup] [STORE list]}
    "),
    Family::new("connection", "
        !SET str text
        PING [text]
        ECHO text
        (PUBLISH|SPUBLISH) channel text
        PUBSUB (NUMSUB +channel|SHARDNUMSUB channel|NUMPAT|CHANNELS [pattern]|SHARDCHANNELS)
        CLIENT (SETNAME member|GETNAME|GETREDIR|NO-EVICT (ON|OFF)|UNPAUSE)
        COMMAND GETKEYS (SET str text|MSET +(str text)|ZUNIONSTORE zset #zset|EVAL text #key|LMPOP #list side|PING)
        WATCH +str
        ABSENT [member]
        (UNWATCH|EXEC|DISCARD)
        (FLUSHDB|FLUSHALL) [SYNC|ASYNC]
        OBJECT (ENCODING|FREQ) (str|num)
    "),
    Family::new("scripts", "
        !SET str text
        (EVAL|EVAL_RO) script #str +(text|int)
        SCRIPT LOAD script
        SCRIPT EXISTS +digest
        SCRIPT FLUSH [SYNC|ASYNC]
        (EVALSHA|EVALSHA_RO) digest 0
        !FUNCTION LOAD [REPLACE] library
        FUNCTION (DELETE ('shop|'absent)|FLUSH)
        (FCALL|FCALL_RO) ('put|'peek|'absent) #str text
    "),
    Family::new("field-ttls", "
        !HSET hash +(place text)
        !HEXPIREAT hash unixtime [NX|XX|GT|LT] FIELDS #place
        HPEXPIREAT hash unixmillis [NX|XX|GT|LT] FIELDS #place
        HEXPIRE hash seconds [NX|XX] FIELDS #place
        HPEXPIRE hash millis [NX|XX] FIELDS #place
        (HTTL|HPTTL|HEXPIRETIME|HPEXPIRETIME|HPERSIST|HGETDEL) hash FIELDS #place
        HGETEX hash [EX seconds|PXAT unixmillis|PERSIST] FIELDS #place
        HSETEX hash [FNX|FXX] [EX seconds|PXAT unixmillis|KEEPTTL] FIELDS #(place text)
        HINCRBY hash place 1
        HDEL hash place
        (HGETALL|HLEN) hash
    "),
    Family::new("conditional", "
        !SET str place
        SET str place {(IFEQ place) [GET] [EX seconds|KEEPTTL]}
        MSETEX #(str place) {[NX|XX] [EX seconds|PXAT unixmillis|KEEPTTL]}
    "),
    Family::redis("redis-strings", "
        !SET str place
        SET str place {(IFEQ place|IFNE place) [GET] [EX seconds|KEEPTTL]}
        DELEX str [IFEQ place|IFNE place]
        !SET str ('v|text)
        DIGEST (str|num)
        SET str ('v|place) {(IFDEQ xxh|IFDNE xxh) [PXAT unixmillis|KEEPTTL]}
        DELEX str (IFDEQ|IFDNE) xxh
        BITOP (DIFF|DIFF1|ANDOR|ONE) str +(str|num)
        COMMAND GETKEYSANDFLAGS DELEX str [IFEQ place]
        RESTORE-ASKING str 0 text [REPLACE]
    "),
    Family::redis("bounded-counters", "
        !SET num (int|count|float)
        INCREX num {[BYINT int] [LBOUND int] [UBOUND int] [SATURATE] [EX seconds|PX millis|EXAT unixtime|PXAT unixmillis|PERSIST] [ENX]}
        INCREX num {(BYFLOAT float) [LBOUND float] [UBOUND float] [SATURATE] [EX seconds|PXAT unixmillis|PERSIST] [ENX]}
        INCREX num +(BYINT count|UBOUND count|SATURATE|ENX|PERSIST|EX seconds)
    "),
    Family::redis("field-options", "
        !HSET hash +(place text)
        (HEXPIREAT hash unixtime|HPEXPIREAT hash unixmillis) {[NX|XX|GT|LT] [XX] (FIELDS #place) [FIELDS #place]}
        HGETEX hash {[EX seconds|PXAT unixmillis|PERSIST] [PERSIST] (FIELDS #place)}
        HSETEX hash {[FNX|FXX] [EX seconds|PXAT unixmillis|KEEPTTL] [KEEPTTL|FXX] (FIELDS #(place text))}
        HPEXPIRETIME hash FIELDS #place
    "),
    Family::redis("counted-scores", "
        !ZADD zset +(score member)
        (ZUNION|ZINTER) #(zset|zset|set) {[WEIGHTS &weight] (AGGREGATE COUNT) [WITHSCORES]}
        (ZUNIONSTORE|ZINTERSTORE) zset #(zset|zset|set) {[WEIGHTS &weight] (AGGREGATE COUNT)}
    "),
    Family::redis("arrays", "
        !ARSET array slot +(member|text|float|decimal)
        !ARMSET array +(slot (member|int|decimal))
        ARGET array slot
        (ARMGET|ARDEL) array +slot
        ARDELRANGE array +(slot slot)
        ARGETRANGE array slot slot
        ARSCAN array slot slot [LIMIT count]
        (ARLEN|ARCOUNT|ARNEXT) array
        ARINFO array [FULL]
        AROP array slot slot (SUM|MIN|MAX|AND|OR|XOR|MATCH member|USED)
    "),
    Family::redis("array-rings", "
        !ARINSERT array +member
        !ARRING array (3|5|count) +member
        ARSEEK array (count|slot)
        ARDEL array count
        ARSET array (count|slot) member
        ARLASTITEMS array index [REV]
    "),
    Family::redis("array-searches", "
        !ARINSERT array +(member|text)
        ARGREP array (-|edge) edge {(+(EXACT member|MATCH member|GLOB pattern|RE regex)) [AND|OR] [LIMIT count] [WITHVALUES] [NOCASE]}
        ARGREP array - 100 RE regex [NOCASE]
    "),
    Family::valkey("valkey-options", "
        !HSET hash +(place text)
        !ZADD zset +(score member)
        !GEOADD geo +(lon lat place)
        HSETEX hash {[NX|XX] [FNX|FXX] [KEEPTTL]} FIELDS #(place text)
        ZSCAN zset 0 {[MATCH pattern] (COUNT 10000) NOSCORES}
        GEOSEARCH geo {(BYPOLYGON (3 corner corner corner corner corner corner|4 10 30 10 40 corner 40 20 30)) (ASC|DESC) [COUNT count] [WITHDIST] [WITHHASH]}
        GEOSEARCHSTORE geo geo BYPOLYGON 3 corner corner corner corner corner corner
    "),
    Family::valkey("valkey-strings", "
        !SET str place
        DELIFEQ str place
    "),
];
